"""What the interior step carries."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.barrier.geometry import Geometry
from epsmd_jax._src.support.tree import PyTree


class InteriorState(NamedTuple):
    """All zeros but for `x` make a valid start: a step with no `barrier` sets up the rest.

    Attributes:
        point: x in the domain's chart.
        previous: A point to fall back towards, if this one has no derivative.
        multipliers: For the problem's rows and then the domain's, in the user's units.
        slacks: The room under each inequality; zero for an equality.
        bound_duals: The multipliers of the lower bounds, then of the upper ones.
        barrier: μ.
        turns: How often μ has changed between falling and rising.
        strength: p, for the rows divided by `scales`.
        penalty: p for the rows as the user wrote them.
        sizes: The length that counts as a large move, for each entry of `point`.
        first_scale: How much the objective varied over such a move, at the start.
        elasticity: From 0, where a step solves the linearised rows, to 1, where it trades them
            against the objective at the price p.
        damping: The least shift of the curvature. It shortens steps as a trust region does.
        last_shift: The last shift that negative curvature needed.
        length: Of the last step, in `sizes`.
        least_gain: The least predicted gain since the merit last fell.
        idle: The steps since any progress.
        kicks: The pushes off a saddle since the last long step.
        in_user_units: Whether all rows share one scale, so that a violation that cannot be removed
            is least as the user measures it.
        tolerance: Each row's, at the last step.
    """

    x: PyTree
    point: Array
    previous: Array
    multipliers: Array
    slacks: Array
    bound_duals: Array
    barrier: Array
    turns: Array
    strength: Array
    penalty: Array
    scales: Array
    sizes: Array
    first_scale: Array
    elasticity: Array
    damping: Array
    last_shift: Array
    length: Array
    least_gain: Array
    idle: Array
    kicks: Array
    in_user_units: Array
    tolerance: Array

    @classmethod
    def blank(cls, x: PyTree, geometry: Geometry) -> Self:
        point = jnp.zeros_like(geometry.chart.typical)
        rows, zero = jnp.zeros(geometry.is_eq.size, point.dtype), jnp.zeros((), point.dtype)
        fields = dict.fromkeys(cls._fields, zero)
        fields |= dict.fromkeys(("point", "previous", "sizes"), point)
        fields |= dict.fromkeys(("multipliers", "slacks", "scales", "tolerance"), rows)
        fields |= dict.fromkeys(("idle", "kicks", "turns"), jnp.int32(0))
        fields["bound_duals"] = jnp.zeros(geometry.num_bounds, point.dtype)
        return cls(**fields | {"x": x, "in_user_units": jnp.asarray(False)})
