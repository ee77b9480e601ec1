"""Rewrites that make a jaxpr quicker for XLA to compile and to run."""
