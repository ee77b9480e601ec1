"""The entrances: `solve`, `restore`, the public kernels and SciPy."""
