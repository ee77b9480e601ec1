"""The paper's method and its parts."""
