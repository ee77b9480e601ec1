"""The default method: it picks a step, and refines the stand-in on which that runs."""
