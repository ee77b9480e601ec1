"""Derivatives of an answer, from its KKT conditions."""
