"""What the barrier step carries. Each rule has a part of its own."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.newton.barrier.geometry import Geometry
from epsmd_jax._src.support import PyTree


class Iterate(NamedTuple):
    """Attributes:
    point: x in the domain's chart.
    multipliers: For the problem's constraints and then the domain's, in the user's units.
    slacks: The room under each inequality; zero for an equality.
    bound_duals: The multipliers of the lower bounds, then of the upper ones.
    """

    point: Array
    multipliers: Array
    slacks: Array
    bound_duals: Array


class Scaling(NamedTuple):
    """Attributes:
    x_scales: The length that counts as a large move, for each entry of the point.
    scales: Each constraint's unit in the merit.
    first_scale: How much the objective varied over a large move, at the start.
    """

    x_scales: Array
    scales: Array
    first_scale: Array


class Trust(NamedTuple):
    """How far the local model is believed.

    Attributes:
        elasticity: From 0, where a step solves the linearised constraints, to 1, where it trades
            them against the objective at the price p.
        damping: The least regularisation of the curvature. It shortens steps as a trust region
            does.
        last_regularization: The last regularisation that negative curvature needed.
        length: Of the last step, in the entries' scales.
        perturbations: The pushes off a saddle since the last long step.
    """

    elasticity: Array
    damping: Array
    last_regularization: Array
    length: Array
    perturbations: Array


class Progress(NamedTuple):
    least_reduction: Array  # Predicted, since the merit last fell.
    idle: Array  # The steps since any progress.


class BarrierState(NamedTuple):
    """Attributes:
    started: Until it is, a step first sets up the other parts, from x and any units.
    distance: How far from the answer such a start is taken to be, as a share of the scales.
    previous: A point to fall back towards, if this one has no derivative.
    barrier: μ.
    penalty_parameter: p, for the constraints divided by their scales.
    penalty: p for the constraints as the user wrote them.
    """

    x: PyTree
    started: Array
    distance: Array
    iterate: Iterate
    previous: Array
    scaling: Scaling
    barrier: Array
    trust: Trust
    progress: Progress
    penalty_parameter: Array
    penalty: Array

    @classmethod
    def blank(cls, x: PyTree, geometry: Geometry) -> Self:
        point, count = jnp.zeros_like(geometry.chart.typical), jnp.int32(0)
        rows, zero = jnp.zeros(geometry.is_eq.size, point.dtype), jnp.zeros((), point.dtype)
        return cls(
            x=x,
            started=jnp.asarray(False),
            distance=zero,
            iterate=Iterate(point, rows, rows, jnp.zeros(geometry.num_bounds, point.dtype)),
            previous=point,
            scaling=Scaling(point, rows, zero),
            barrier=zero,
            trust=Trust(zero, zero, zero, zero, count),
            progress=Progress(zero, count),
            penalty_parameter=zero,
            penalty=zero,
        )
