"""Step sizes and trust radii for exact values, from the curvature along the steps themselves.

Lengths are in units of the domain's sizes, so 1 moves one entry by about its own magnitude.
"""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.newton.projected.newton import Correction
from epsmd_jax._src.newton.projected.proposals import PlainStep
from epsmd_jax._src.support import PyTree, tree

_FACTOR = 4.0
_MOST_FORCE_LENGTHS = 30.0


def first_length(x: PyTree) -> float:
    return 0.3 * tree.size(x) ** 0.5


def _longest(x: PyTree) -> float:
    return tree.size(x) ** 0.5


def bounds(
    x: PyTree, force: Array, stiffness: Array, penalty: Array, demand: Array
) -> tuple[Array, Array]:
    """The first step size, and the largest that leaves the subproblem easy."""
    first = 1 / jnp.maximum(jnp.maximum(stiffness, force / first_length(x)), penalty)
    return first, _MOST_FORCE_LENGTHS / jnp.maximum(force, jnp.maximum(demand, 1e-3 * penalty))


def growth(step: PlainStep, taken: Array, follow_curvature: bool) -> Array:
    """The factor on γ: towards the reciprocal of the step's curvature, and down after a refusal."""
    limit = jnp.where(taken, _FACTOR, 1 / _FACTOR).astype(step.shift.dtype)
    if not follow_curvature:
        return limit
    subproblem = step.subproblem
    dual_move = tree.sub(*map(subproblem.domain.to_dual, (step.solution.x, subproblem.x)))
    assumed = jnp.abs(tree.vdot(dual_move, tree.div(step.move, subproblem.metric)))
    actual = jnp.abs(tree.vdot(step.move, step.bent_move))
    length = tree.norm(tree.div(step.move, subproblem.x_scales))
    limit = jnp.fmin(limit, _longest(step.move) / length)
    return jnp.fmin(jnp.maximum(assumed / actual, 1e-3 * limit), limit)


def next_radius(
    x: PyTree, radius: Array, won: Array, base_accepted: Array, correction: Correction
) -> Array:
    """Grows if the radius held back a winning step; shrinks most if the correction was at fault."""
    grown = jnp.where(correction.truncated, 3 * radius, radius)
    shrunk = jnp.maximum(jnp.fmin(radius, correction.length) / _FACTOR, radius / 30)
    radius = jnp.where(won, grown, jnp.where(base_accepted, shrunk, radius / 2))
    return jnp.clip(radius, tree.eps(x), 2 * _longest(x))
