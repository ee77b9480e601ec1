"""Runs a jaxpr as one Python function over NumPy, with only its costly pieces compiled."""
