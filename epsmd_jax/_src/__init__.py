"""Private implementation. Import from `epsmd_jax` instead."""
