"""Plots of a run. They need matplotlib, from the `plot` extra."""

from epsmd_jax._src.analysis.plot import convergence, trajectory

__all__ = ["convergence", "trajectory"]
