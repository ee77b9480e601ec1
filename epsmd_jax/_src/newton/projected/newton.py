"""A Newton correction on the face that the prox-linear step has found.

The step's proximal term `‖d‖²/(2γ)` stands in for the true curvature `dᵀHd/2`. Swapping one for the
other equals adding `(H − 1/γ)d` to the gradient, so the same subproblem then takes a Newton step,
on any domain. Truncated conjugate gradients find that addition, within a trust radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.conjugate_gradients import CGState
from epsmd_jax._src.linear.jacobian import TreeOperator
from epsmd_jax._src.support import PyTree, Scalar, tree

_MOST_ITERATIONS = 200


class Correction(NamedTuple):
    gradient_shift: PyTree
    move: PyTree  # From the prox-linear point.
    length: Array  # Of the move, in units of `x_scales`.
    truncated: Array
    concave: Array
    reduction: Array


class _Search(NamedTuple):
    cg: CGState  # On pairs of a move and its push, with `move = sensitivity(push)`.
    first_size: Array
    truncated: Array
    concave: Array
    done: Array


def newton_correction(
    hessian: TreeOperator,
    proximal: TreeOperator,
    sensitivity: TreeOperator,
    x_scales: PyTree,
    residual: PyTree,
    radius: Array,
    accuracy: Scalar,
) -> Correction:
    """Minimises `½uᵀ(S⁺ + H − 1/γ)u − residualᵀu` over `u` in the range of `S = sensitivity`.

    Args:
        hessian: H.
        proximal: `1/γ`, the curvature of the proximal term.
        sensitivity: S, which also preconditions.
        x_scales: The lengths in which `radius` is measured.
        residual: The model's negative gradient at `u = 0`.
        radius: The longest `u`.
        accuracy: The relative residual at which to stop.
    """
    limit = min(2 * tree.size(x_scales) + 2, _MOST_ITERATIONS)
    flat = 100 * tree.eps(x_scales)

    def precondition(residual: PyTree) -> tuple[PyTree, Array]:
        descent = sensitivity(residual)
        return (descent, residual), tree.vdot(residual, descent)

    def iterate(s: _Search) -> _Search:
        """Takes the step chosen last time, then chooses the next."""
        cg, (direction, push), started = s.cg, s.cg.direction, s.cg.iteration > 0
        image = tree.add(push, tree.sub(hessian(direction), proximal(direction)))
        bend = tree.vdot(direction, image)
        concave = started & (bend <= flat * tree.vdot(direction, push))
        scaled = (tree.div(vector, x_scales) for vector in (cg.solution[0], direction))
        reach = _distance_to_sphere(radius, *scaled)
        truncated = started & (concave | (cg.size >= reach * bend))
        length = jnp.where(truncated, reach, cg.size / tree.nonzero(bend))
        cg, (descent, _) = cg.advanced(length, cg.direction, image, precondition)
        first_size = jnp.where(started, s.first_size, cg.size)
        # What is left of a residual normal to the face is round-off, not a direction.
        exhausted = tree.max_abs(proximal(descent)) <= flat * tree.max_abs(cg.residual)
        done = (
            truncated | exhausted | ~(cg.size > accuracy**2 * first_size) | (cg.iteration > limit)
        )
        return _Search(cg, first_size, truncated, concave, done)

    zeros, zero, no = (tree.zeros_like(x_scales),) * 2, jnp.zeros_like(radius), jnp.asarray(False)
    start = _Search(CGState(zeros, residual, zeros, zero, jnp.int32(0)), zero, no, no, no)
    end = jax.lax.while_loop(lambda s: ~s.done, iterate, start)
    (move, push), left = end.cg.solution, end.cg.residual
    # The residual's normal part does not move the point, but makes the multipliers Newton's too.
    shift = tree.scale(-1.0, tree.add(push, tree.sub(left, proximal(sensitivity(left)))))
    length, reduction = tree.norm(tree.div(move, x_scales)), tree.vdot(residual, move)
    return Correction(shift, move, length, end.truncated, end.concave, jnp.abs(reduction))


def _distance_to_sphere(radius: Array, start: PyTree, direction: PyTree) -> Array:
    length = tree.nonzero(tree.norm(direction))
    along = tree.vdot(start, direction) / length
    room = jnp.maximum(radius**2 - tree.vdot(start, start), 0)
    return (jnp.sqrt(along**2 + room) - along) / length
