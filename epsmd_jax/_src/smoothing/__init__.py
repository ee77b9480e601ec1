"""Finds the kinks, counts and truths in a traced function, and smooths them."""
