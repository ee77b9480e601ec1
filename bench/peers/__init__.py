"""Other solvers, wrapped to take our problems."""
