"""The optax face of the methods."""
