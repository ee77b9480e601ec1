"""The problem to second order at one point, and the units in which to measure it."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.kkt_solver import KKTSolver, Slopes
from epsmd_jax._src.newton.barrier.geometry import Geometry
from epsmd_jax._src.support import tree

_MOST_BEND = 100.0
# An entry that has shrunk keeps this share of its size, so that a minimum at zero has a scale.
_LEAST_SHARE = 1e-3


@dataclasses.dataclass(frozen=True)
class LocalModel:
    """Every figure changes with the units of x, f and each constraint as its formula says it
    should.

    Attributes:
        hessian: The Lagrangian's.
        x_scales: The length of a large move, for each entry.
        fallback: The objective's scale, for where it has no gradient.
        penalty_parameter: The penalty; infinite until it is known.
    """

    kkt_solver: KKTSolver
    geometry: Geometry
    point: Array
    slopes: Slopes
    hessian: Array
    x_scales: Array
    fallback: Array
    penalty_parameter: Array

    def apply(self, direction: Array) -> Array:
        return self.kkt_solver.apply(self.slopes.jacobian, direction)

    def transpose(self, weights: Array) -> Array:
        return self.kkt_solver.transpose(self.slopes.jacobian, weights)

    @functools.cached_property
    def curvature(self) -> Array:
        return jnp.abs(self.kkt_solver.diagonal(self.hessian))

    @functools.cached_property
    def _sums(self) -> Array:
        """The gradient's and curvature's effect over a large move, then over one as long as x."""
        slope = jnp.abs(self.slopes.gradient)
        near = jnp.abs(self.point) + _LEAST_SHARE * self.x_scales
        terms = [
            slope * self.x_scales,
            self.curvature * self.x_scales**2,
            slope * near,
            self.curvature * near**2,
        ]
        return tree.totals(terms)

    @property
    def is_flat(self) -> Array:
        return self._sums[0] + self._sums[1] == 0

    @functools.cached_property
    def force(self) -> Array:
        """How much the objective changes over a large move, to first order."""
        return jnp.where(self._sums[0] > 0, self._sums[0], self.scale)

    @property
    def greatest_force(self) -> Array:
        """The objective's own, here or at the start. No multiplier counts in it."""
        return jnp.maximum(self._sums[0], self.fallback)

    @functools.cached_property
    def scale(self) -> Array:
        """Likewise for the Lagrangian, to second order. The endless curvature of a kink, or beside
        a logarithm's pole, says nothing about the other directions, and counts only so far."""
        slope = jnp.where(self._sums[0] > 0, self._sums[0], self.fallback)
        return slope + jnp.minimum(
            self._sums[1], _MOST_BEND * (slope + self.fallback + self.penalty_parameter)
        )

    @property
    def stiffness(self) -> Array:
        """The scale for one entry."""
        return self.scale / self.point.size

    @functools.cached_property
    def value(self) -> Array:
        """The size of the objective's terms, against which a reduction is small or large."""
        return jnp.where(self._sums[0] > 0, self._sums[2], _LEAST_SHARE * self.scale)

    @property
    def bend(self) -> Array:
        """The size of its quadratic terms, which may cancel."""
        return self._sums[3]

    def constraint_norms_over(self, x_scales: Array) -> Array:
        # Including the value keeps the unit sound where a gradient vanishes.
        squares = self.kkt_solver.apply(self.slopes.jacobian**2, x_scales**2)
        return jnp.maximum(jnp.sqrt(squares), jnp.abs(self.slopes.values))

    @functools.cached_property
    def constraint_norms(self) -> Array:
        return self.constraint_norms_over(self.x_scales)

    @functools.cached_property
    def round_off(self) -> Array:
        """Each constraint's round-off error."""
        terms = self.kkt_solver.apply(jnp.abs(self.slopes.jacobian), jnp.abs(self.point))
        return tree.eps(terms) * (terms + jnp.abs(self.slopes.values))
