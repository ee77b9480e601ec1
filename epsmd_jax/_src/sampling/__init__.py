"""Draws, rows and held-out data."""
