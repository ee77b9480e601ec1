"""Steps of an optax optimiser under the constraints."""
