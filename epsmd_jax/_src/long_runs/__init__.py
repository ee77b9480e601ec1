"""Runs that show progress, save themselves, or can be interrupted."""
