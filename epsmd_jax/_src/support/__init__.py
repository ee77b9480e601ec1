"""Pytree arithmetic, input checks and optional dependencies."""
