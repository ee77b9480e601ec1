"""What every method shares: its interface, the start and end of a run, and the result."""
