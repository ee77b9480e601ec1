"""Derivatives as matrices or products, and the systems that they make."""
