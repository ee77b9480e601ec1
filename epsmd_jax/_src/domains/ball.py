"""Norm balls, over all the entries of a pytree together."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains.base import Domain, as_floats, flat_chart, spread
from epsmd_jax._src.domains.chart import Chart
from epsmd_jax._src.domains.simplex import rescaled
from epsmd_jax._src.domains.simplex_projection import project_on_simplex
from epsmd_jax._src.support import PyTree, Scalar, checks, tree


@dataclasses.dataclass(frozen=True, eq=False)
class _NormBall(Domain):
    radius: Scalar

    def _requirements(self) -> Iterable[checks.Requirement]:
        yield checks.non_negative("radius", self.radius)

    def _x_scales(self, x: PyTree) -> PyTree:
        radius = tree.nonzero(jnp.asarray(self.radius, tree.dtype(x)))
        return jax.tree.map(lambda size: jnp.minimum(size, radius), super()._x_scales(x))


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

    def _chart(self, x: PyTree) -> Chart:
        whole = flat_chart(x)
        center = whole.from_x(spread("center", self.center, x))
        radius = jnp.asarray(self.radius, center.dtype)
        unit = tree.nonzero(radius)

        def reach(point: Array) -> Array:
            return tree.total(((point - center) / unit) ** 2)

        def retract(point: Array, room: Array) -> Array:
            excess = reach(point) / (1 - room[0])
            return jnp.where(excess > 1, center + (point - center) / jnp.sqrt(excess), point)

        # These bounds give x a scale, and bind only on a ball that is a point.
        return dataclasses.replace(
            whole,
            lower=center - 2 * radius,
            upper=center + 2 * radius,
            rows=lambda point: reach(point)[None] - 1,
            row_is_eq=(False,),
            retract=retract,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class L1Ball(_NormBall):
    """`‖x‖₁ ≤ radius`.

    >>> print(ep.L1Ball(1.0).project(jnp.array([3.0, -0.5])))
    [ 1. -0.]
    """

    def project(self, x: PyTree) -> PyTree:
        flat, unravel = tree.ravel(as_floats(x))
        outside = jnp.sum(jnp.abs(flat)) > self.radius
        radius = jnp.where(outside, self.radius, 1).astype(flat.dtype)
        on_surface = jnp.sign(flat) * project_on_simplex(jnp.abs(flat), radius)
        return unravel(jnp.where(outside, on_surface, flat))

    def _chart(self, x: PyTree) -> Chart:
        """The positive parts, the negative parts and the unused radius lie on a simplex."""
        whole, size = flat_chart(x), tree.size(x)
        radius = jnp.asarray(self.radius, tree.dtype(x))
        zeros = jnp.zeros(2 * size + 1, radius.dtype)

        def from_x(x: PyTree) -> Array:
            flat = whole.from_x(x)
            unused = radius - tree.total(jnp.abs(flat))
            return jnp.maximum(jnp.concatenate([flat, -flat, unused[None]]), 0)

        return Chart(
            to_x=lambda point: whole.to_x(point[:size] - point[size:-1]),
            from_x=from_x,
            typical=zeros + radius / zeros.size,
            lower=zeros,
            upper=jnp.where(radius > 0, jnp.inf, zeros),
            rows=lambda point: tree.total(point)[None] - radius,
            row_is_eq=(True,),
            retract=lambda point, _: rescaled(point, radius),
            stretch=lambda _, both: whole.to_x(jnp.minimum(both[:size], both[size:-1])),
        )
