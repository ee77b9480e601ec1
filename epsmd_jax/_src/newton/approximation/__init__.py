"""The smooth, deterministic problem that the steps see."""
