"""What is left to gain, and when a run ends.

The test is on the gain that the local model predicts, the Newton decrement, plus what the barrier
still withholds. No change of units, and no rotation, alters either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.barrier import sizing
from epsmd_jax._src.methods.barrier.direction import Direction, NewtonSystem, negligible_shift
from epsmd_jax._src.methods.barrier.geometry import Geometry
from epsmd_jax._src.methods.barrier.strength import dominance, next_strength
from epsmd_jax._src.methods.local_step import Goal
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any

MOST_KICKS = 8
MOST_IDLE_STEPS = 12
# After this many steps without progress, rounding has had the last word.
_IDLE_STEPS_TO_SETTLE = 3
_ROUNDINGS = 4.0
_MOST_CANCELLING = 100.0  # Of the objective's first scale.
_FINEST_MOVE = 100.0  # In roundings of x.


def precision(like: Array) -> float:
    """The gain that may be left, relative to the objective's terms."""
    return 1e-12 if tree.eps(like) < 1e-10 else 1e-6


class Outlook(NamedTuple):
    """Figures in the objective's units, and what follows from them.

    Attributes:
        strength: The penalty for this step.
        descent: The merit's predicted fall over the whole direction.
        gain: What the barrier problem has left to gain.
        gap: What the barrier withholds: the sum of each gap times its multiplier.
        target: How small the two must be together.
        rounding: The merit's rounding error; `cancellation` allows for terms that cancel.
        within_noise: Whether the gain is too small for the merit to show reliably.
        settled: Whether the goal is met. The run has `converged` if the point is feasible too.
        locally_infeasible: Whether the violation is stationary, under an overwhelming penalty.
        new_sizes: Those with which to start afresh instead of converging, or zeros.
        closing: The gaps that would be zero without the barrier.
    """

    geometry: Geometry
    tolerance: Array
    strength: Array
    descent: Array
    gain: Array
    gap: Array
    target: Array
    rounding: Array
    cancellation: Array
    within_noise: Array
    feasible: Array
    settled: Array
    converged: Array
    new_sizes: Array
    locally_infeasible: Array
    closing: Array

    def is_feasible(self, values: Array) -> Array:
        return _is_feasible(self.geometry, values, self.tolerance)


def _is_feasible(geometry: Geometry, values: Array, tolerance: Array) -> Array:
    within = jnp.where(geometry.is_eq, jnp.abs(values), values) <= tolerance
    return jnp.all(within[: geometry.num_rows])


def assess(
    system: NewtonSystem, direction: Direction, goal: Goal, kicking: Array, stationary: Array | None
) -> Outlook:
    """`stationary` is the verdict of the user's own `optimality_tol`, if there is one."""
    here, state, geometry = system.here, system.state, system.here.geometry
    eps, objective = tree.eps(here.point), jnp.abs(here.slopes.objective)
    strength = next_strength(system, direction)
    descent = strength * (system.violation - tree.norm(direction.residual, 1.0)) - direction.slope

    involved = geometry.is_eq | (state.slacks < here.rounding / eps**0.5)
    row_errors = jnp.where(involved, here.rounding / state.scales, 0)[: geometry.num_rows]
    rounding = _ROUNDINGS * (eps * (objective + here.value) + strength * tree.norm(row_errors, 1.0))
    bend, cancelling = here.bend, jnp.minimum(here.bend, _MOST_CANCELLING * state.first_scale)
    finest_move = _FINEST_MOVE
    if system.has_kinks:
        # A rounded kink's curvature ends within its width: it is no term, and excuses no gain.
        bend, finest_move = jnp.minimum(bend, here.scale), _ROUNDINGS
        cancelling = jnp.minimum(cancelling, objective + here.value)
    cancellation = rounding + _ROUNDINGS * eps * cancelling
    finest = rounding + (finest_move * eps) ** 2 * bend
    target = jnp.maximum(precision(objective) * here.value + finest, goal.accuracy)

    # A bound whose multiplier would turn negative hides a gain behind the barrier's curvature.
    lengths = geometry.lengths(here.sizes, state.scales)
    pulls = jnp.maximum(-system.duals - direction.dual_moves, 0) * lengths
    hidden, gap = tree.totals([pulls, system.duals * system.gaps])
    gain = jnp.maximum(jnp.abs(descent), direction.bend) + hidden
    noise = jnp.maximum(eps**0.6 * here.value + cancellation, target)

    # A shifted model understates the gain, unless kicks have found no way down its curvature.
    doubtful = (system.factorisation.shift > negligible_shift(gap)) | here.is_flat
    trusted = ~kicking & (~doubtful | ((state.kicks >= MOST_KICKS) & (state.damping == 0)))
    allowed = jnp.where(state.idle >= _IDLE_STEPS_TO_SETTLE, noise, target)
    settled = trusted & (gain + gap <= allowed)
    dominant = strength >= dominance(gap) * jnp.maximum(here.force, state.first_scale)
    locally_infeasible = (
        trusted & dominant & (gain + gap <= strength * system.violation / dominance(gap))
    )
    feasible = _is_feasible(geometry, here.slopes.values, state.tolerance)
    optimal = settled | locally_infeasible if stationary is None else stationary & (gap <= noise)
    converged, new_sizes = goal.final & feasible & optimal, jnp.zeros_like(here.sizes)
    if stationary is None:
        multipliers = state.multipliers + direction.multiplier_moves
        new_sizes = when_any(
            converged, lambda: sizing.revised(here, multipliers, allowed), new_sizes
        )
    return Outlook(
        geometry,
        state.tolerance,
        strength,
        descent,
        gain,
        gap,
        target,
        rounding,
        cancellation,
        within_noise=gain <= noise,
        feasible=feasible,
        settled=settled,
        converged=converged & (new_sizes[0] == 0),
        new_sizes=new_sizes,
        locally_infeasible=locally_infeasible & ~feasible,
        closing=(system.gaps + direction.gap_moves <= 10 * precision(gap) * lengths)
        & (system.duals * lengths**2 > system.gaps * here.stiffness),
    )
