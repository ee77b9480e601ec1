"""A Newton correction on the face that the prox-linear step has found.

The step's proximal term `‖d‖²/(2γ)` stands in for the true curvature `dᵀHd/2`. Swapping one for the
other equals adding `(H − 1/γ)d` to the gradient, so the same subproblem then takes a Newton step,
on any domain. Truncated conjugate gradients find that addition, within a trust radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.jacobian import TreeOperator
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree, Scalar

_MOST_ITERATIONS = 200


class Correction(NamedTuple):
    tilt: PyTree  # To add to the gradient.
    move: PyTree  # From the prox-linear point.
    length: Array  # Of the move, in units of `x_scales`.
    truncated: Array
    concave: Array
    reduction: Array


class _Search(NamedTuple):
    move: PyTree
    push: PyTree  # `move = sensitivity(push)`
    residual: PyTree
    direction: PyTree
    direction_push: PyTree
    size: Array
    first_size: Array
    truncated: Array
    concave: Array
    iteration: Array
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

    def iterate(s: _Search) -> _Search:
        """Takes the step chosen last time, then chooses the next."""
        image = tree.add(s.direction_push, tree.sub(hessian(s.direction), proximal(s.direction)))
        bend = tree.vdot(s.direction, image)
        started = s.iteration > 0
        concave = started & (bend <= flat * tree.vdot(s.direction, s.direction_push))
        reach = _distance_to_sphere(
            tree.div(s.move, x_scales), tree.div(s.direction, x_scales), radius
        )
        truncated = started & (concave | (s.size >= reach * bend))
        length = jnp.where(truncated, reach, s.size / tree.nonzero(bend))
        residual = tree.add_scaled(s.residual, -length, image)
        descent = sensitivity(residual)
        size = tree.vdot(residual, descent)
        first_size = jnp.where(started, s.first_size, size)
        # What is left of a residual normal to the face is round-off, not a direction.
        exhausted = tree.max_abs(proximal(descent)) <= flat * tree.max_abs(residual)
        ratio = jnp.where(started, size / tree.nonzero(s.size), 0)
        return _Search(
            move=tree.add_scaled(s.move, length, s.direction),
            push=tree.add_scaled(s.push, length, s.direction_push),
            residual=residual,
            direction=tree.add_scaled(descent, ratio, s.direction),
            direction_push=tree.add_scaled(residual, ratio, s.direction_push),
            size=size,
            first_size=first_size,
            truncated=truncated,
            concave=concave,
            iteration=s.iteration + 1,
            done=truncated
            | exhausted
            | ~(size > accuracy**2 * first_size)
            | (s.iteration >= limit),
        )

    zeros, zero, no = tree.zeros_like(x_scales), jnp.zeros_like(radius), jnp.asarray(False)
    start = _Search(zeros, zeros, residual, zeros, zeros, zero, zero, no, no, jnp.int32(0), no)
    end = jax.lax.while_loop(lambda s: ~s.done, iterate, start)
    # The residual's normal part does not move the point, but makes the multipliers Newton's too.
    normal = tree.sub(end.residual, proximal(sensitivity(end.residual)))
    tilt = tree.scale(-1.0, tree.add(end.push, normal))
    length, reduction = tree.norm(tree.div(end.move, x_scales)), tree.vdot(residual, end.move)
    return Correction(tilt, end.move, length, end.truncated, end.concave, jnp.abs(reduction))


def _distance_to_sphere(start: PyTree, direction: PyTree, radius: Array) -> Array:
    length = tree.nonzero(tree.norm(direction))
    along = tree.vdot(start, direction) / length
    room = jnp.maximum(radius**2 - tree.vdot(start, start), 0)
    return (jnp.sqrt(along**2 + room) - along) / length
