"""The entrances: `solve`, `restore`, optax and SciPy."""
