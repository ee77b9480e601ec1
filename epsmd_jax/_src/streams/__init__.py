"""`solve` and `restore` on data that is not in memory."""
