"""The optax links, and what `epsmd` shares with them."""
