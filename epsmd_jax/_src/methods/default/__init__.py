"""The default method: it picks a step, and refines the surrogate on which that runs."""
