"""Pytree arithmetic, input checks, and crossing `jit`, `vmap` and meshes."""
