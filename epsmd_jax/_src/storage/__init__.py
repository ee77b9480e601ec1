"""Checkpoints, exports and pickles, and the formats of earlier releases."""
