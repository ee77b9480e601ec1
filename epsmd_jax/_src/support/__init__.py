"""Pytree arithmetic, input checks and optional dependencies."""

from epsmd_jax._src.support.tree import PyTree, Scalar

__all__ = ["PyTree", "Scalar"]
