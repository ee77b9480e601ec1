"""Checks of the paper's assumptions."""
