"""Multipliers carried from step to step, for sampled constraints and outside optimisers.

Solving the subproblem on each batch would chase that batch's noise, and over-satisfy the
constraints. Here each batch takes one damped dual step instead. The weights of a step depend on
earlier batches alone, so its gradient is an unbiased one of the Lagrangian.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.jacobian import MatrixFreeJacobian, linearize
from epsmd_jax._src.methods.averaging import track_length
from epsmd_jax._src.methods.projected.penalty_rule import is_combinatorial
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree, Scalar

_INTEGRAL_GAIN = 0.03
_PROPORTIONAL_GAIN = 0.5
_RESPONSE_STEPS = 2.0
_GAIN_HALF_LIFE = 400.0
_FIRST_SHARE = 1e-2
_FULL_SHARE = 10.0
_MEMORY = 0.03
_FORGETTING = 1e-3
_CEILING = 1e4
_MEASURING_PERIOD = 16
_PATIENCE = 2000


class Multipliers(NamedTuple):
    """The state of the dual ascent. Vectors have one entry a constraint, in the user's units.

    Attributes:
        multipliers: The estimate of λ.
        penalty: The largest norm that the weights have had.
        weights: What the next step weights the constraints by: λ, plus a damping term.
        trend: The constraints' running mean.
        spread: Their running root mean square.
        slopes: The lengths of their gradients.
        force: The length of the objective's gradient.
        move: The length of x's steps.
        direction: The length of the Lagrangian's gradient.
        top_stride: The longest recent `_stride`.
        updates: The number of steps so far.
    """

    multipliers: Array
    penalty: Array
    weights: Array
    trend: Array
    spread: Array
    slopes: Array
    force: Array
    move: Array
    direction: Array
    top_stride: Array
    updates: Array

    @classmethod
    def start(cls, size: int, dtype: jnp.dtype) -> Self:
        zeros, zero = jnp.zeros(size, dtype), jnp.zeros((), dtype)
        return cls(zeros, zero, zeros, zeros, zeros, zeros, zero, zero, zero, zero, jnp.int32(0))

    @property
    def wants_measuring(self) -> Array:
        return is_measuring_step(self.updates)

    def measure(self, constraints: Callable[[PyTree], Array], x: PyTree, gradient: PyTree) -> Self:
        """Updates the scales, from one forward product however many constraints there are."""
        _, jacobian = linearize(constraints, x, matrix_free=True)
        signs = jax.tree.map(jnp.sign, tree.scatter(x, self.updates))
        slopes = (
            jnp.abs(jacobian.apply(signs))
            if isinstance(jacobian, MatrixFreeJacobian)
            else self.slopes
        )
        return self._replace(
            slopes=track_length(self.slopes, slopes, 0.15),
            force=track_length(self.force, tree.norm(gradient), 0.15),
        )

    def see_move(self, move: PyTree, direction_length: Array) -> Self:
        seen = self._replace(
            move=track_length(self.move, tree.norm(move, self.move), 0.1),
            direction=track_length(self.direction, direction_length, 0.1),
        )
        return seen._replace(
            top_stride=jnp.maximum(seen._stride, (1 - _FORGETTING) * self.top_stride)
        )

    @property
    def _pace(self) -> Array:
        """The optimiser's step size, as it shows in the moves."""
        return self.move / tree.nonzero(self.direction)

    @property
    def _stride(self) -> Array:
        """How far the objective alone would move x in a step."""
        return self._pace * self.force

    def ascend(self, layout: Layout, values: Array, patience: Scalar) -> Self:
        """One dual step. A constraint whose value is not finite keeps its state."""
        dtype, seen = values.dtype, jnp.isfinite(values)
        values = jnp.where(seen, values, 0)
        engaged = layout.is_eq | (values > 0) | (self.weights > 0)
        slopes = jnp.where(self.slopes > 0, self.slopes, tree.nonzero(tree.max_abs(self.slopes)))
        force = tree.nonzero(self.force)
        # The multiplier at which the engaged constraints together balance the objective.
        natural = force / slopes / jnp.maximum(tree.total(engaged.astype(dtype)), 1) ** 0.5
        unit = jnp.maximum(natural, jnp.abs(self.multipliers) / 2)

        # Gains are limited by the values' noise, and by how fast x answers a change in weight.
        response = _RESPONSE_STEPS * self._pace * slopes**2 * unit
        noise = jnp.maximum(self.spread, jnp.abs(values) / jnp.where(self.spread > 0, 10, 1))
        gain = (
            unit
            / tree.nonzero(noise + response)
            / (1 + self.updates.astype(dtype) / _GAIN_HALF_LIFE) ** 0.5
        )

        ramp = jnp.minimum(self.updates.astype(dtype) / jnp.maximum(patience, 1), 3)
        share = jnp.where(
            patience > 0, _FIRST_SHARE * (_FULL_SHARE / _FIRST_SHARE) ** ramp, _CEILING
        )

        def confine(weights: Array) -> Array:
            weights = layout.clip(weights)
            pull = tree.norm(weights * slopes) / (jnp.minimum(share, _CEILING) * force)
            return weights / jnp.maximum(pull, 1)

        # As a schedule slows x, λ must slow too, or it runs on while x cannot answer.
        slowing = (
            jnp.where(
                self.top_stride > 0, jnp.minimum(self._stride / tree.nonzero(self.top_stride), 1), 1
            )
            ** 0.5
        )
        # Nor does a larger λ help while the constraints already outweigh the objective. Judging
        # that by this batch's values would slow their rises alone, and so bias x.
        pressing = self.trend * self.multipliers > 0
        slowing /= jnp.where(pressing, 1 + (self.direction / (2 * force)) ** 2, 1)
        multipliers = jnp.where(
            seen,
            confine(self.multipliers + _INTEGRAL_GAIN * slowing * gain * values),
            self.multipliers,
        )
        weights = jnp.where(
            seen, confine(multipliers + _PROPORTIONAL_GAIN * gain * values), self.weights
        )
        return self._replace(
            multipliers=multipliers,
            weights=weights,
            penalty=jnp.maximum(self.penalty, tree.norm(weights)),
            trend=jnp.where(seen, tree.blend(self.trend, values, _MEMORY), self.trend),
            spread=jnp.where(
                seen, track_length(self.spread, jnp.abs(values), _MEMORY), self.spread
            ),
            updates=self.updates + 1,
        )


def is_measuring_step(count: Array) -> Array:
    """Scales change slowly, so they are measured at the first steps and then at a period."""
    return (count < 4) | (count % _MEASURING_PERIOD == 0)


def default_patience(layout: Layout, x: PyTree) -> int:
    return _PATIENCE if is_combinatorial(layout, x) else 0
