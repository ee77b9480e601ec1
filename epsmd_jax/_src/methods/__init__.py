"""What a user can pass as `method`, and Algorithm 1 for optax."""
