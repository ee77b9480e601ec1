"""Norm balls, over all the entries of a pytree together."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from epsmd_jax._src.domains.base import Domain, as_floats, spread
from epsmd_jax._src.domains.simplex_projection import project_on_simplex
from epsmd_jax._src.support import checks, tree
from epsmd_jax._src.support.tree import PyTree, Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class _NormBall(Domain):
    radius: Scalar

    def _requirements(self) -> Iterable[checks.Requirement]:
        yield checks.non_negative("radius", self.radius)

    def _sizes(self, x: PyTree) -> PyTree:
        radius = tree.nonzero(jnp.asarray(self.radius, tree.dtype(x)))
        return jax.tree.map(lambda size: jnp.minimum(size, radius), super()._sizes(x))


@dataclasses.dataclass(frozen=True, eq=False)
class Ball(_NormBall):
    """`‖x − center‖₂ ≤ radius`.

    >>> print(ep.Ball(5.0).project(jnp.array([6.0, 8.0])))
    [3. 4.]
    """

    center: PyTree = 0.0

    def __post_init__(self) -> None:
        vars(self).update(center=checks.lists_to_arrays(self.center))
        super().__post_init__()

    def project(self, x: PyTree) -> PyTree:
        x = as_floats(x)
        center = spread("center", self.center, x)
        offset = tree.sub(x, center)
        distance = tree.norm(offset)
        outside = distance > self.radius
        shrink = jnp.where(outside, self.radius, 1) / jnp.where(outside, distance, 1)
        return tree.where(outside, tree.add_scaled(center, shrink, offset), x)


@dataclasses.dataclass(frozen=True, eq=False)
class L1Ball(_NormBall):
    """`‖x‖₁ ≤ radius`.

    >>> print(ep.L1Ball(1.0).project(jnp.array([3.0, -0.5])))
    [ 1. -0.]
    """

    def project(self, x: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(as_floats(x))
        outside = jnp.sum(jnp.abs(flat)) > self.radius
        radius = jnp.where(outside, self.radius, 1).astype(flat.dtype)
        on_surface = jnp.sign(flat) * project_on_simplex(jnp.abs(flat), radius)
        return unravel(jnp.where(outside, on_surface, flat))
