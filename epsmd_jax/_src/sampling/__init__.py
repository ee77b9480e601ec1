"""Draws, rows, streams and held-out data."""
