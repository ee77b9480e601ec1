"""Reading, rewriting and running the programs that JAX traces."""
