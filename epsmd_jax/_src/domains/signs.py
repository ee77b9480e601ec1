"""Weights of ±1."""

import dataclasses

import jax
import jax.numpy as jnp

from epsmd_jax._src.domains.base import Domain, as_floats
from epsmd_jax._src.support import PyTree


@dataclasses.dataclass(frozen=True)
class Signs(Domain):
    """Every entry is −1 or 1. It needs an optimiser, `Subgradient` or the optax links.

    Steps gather in a dual point within `[−1, 1]`, and gradients are taken at its signs. That is the
    lazy mirror step, known in training as the straight-through estimator. The set is not convex, so
    no run on it claims `success`.

    >>> print(ep.Signs().project(jnp.array([0.2, -3.0])))
    [ 1. -1.]
    """

    def project(self, x: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: jnp.where(leaf < 0, -1, 1).astype(leaf.dtype), as_floats(x)
        )

    @property
    def _is_convex(self) -> bool:
        return False

    @property
    def _is_separable(self) -> bool:
        return True

    def _retain(self, y: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.clip(leaf, -1, 1), y)

    def _first_dual(self, start: PyTree) -> PyTree:
        return self._retain(start)
