"""The problem as the user states it, and as the methods evaluate it."""
