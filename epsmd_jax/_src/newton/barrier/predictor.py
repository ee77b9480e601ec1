"""Mehrotra's predictor (1992): a step with no barrier shows how far μ can fall at once.

It only ever lowers the μ that the rules chose, and only once the damping has died away, near the
feasible set. Before that, a small μ would hold a nonconvex problem against the wrong bounds. It is
not used in seeking the least violation: in a closed loop, a plan that then hugs its other limits
leaves the next tick infeasible too.
"""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.newton.barrier.direction import NewtonSystem
from epsmd_jax._src.newton.barrier.search import reach
from epsmd_jax._src.newton.barrier.stopping import precision
from epsmd_jax._src.newton.local_step import Goal
from epsmd_jax._src.support import tree

_MOST_DAMPING, _MOST_VIOLATION = 5e-4, 0.01
_LEAST_SHARE = 1e-2  # Of the gap, after a long step, whose model may be far out.


def predicted(system: NewtonSystem, goal: Goal) -> tuple[NewtonSystem, Array]:
    """The system at the new μ, and the second-order correction to what each gap aims at."""
    here, (gaps, duals), trust = system.here, (system.gaps, system.duals), system.state.trust
    weight, zero = system.state.barrier, jnp.zeros_like(trust.length)
    moves = system.moves(jnp.zeros_like(gaps), here.slopes.gradient, system.solve_roughly)
    gap_moves = reach(gaps, moves.gaps, zero) * moves.gaps
    dual_moves = reach(duals, moves.duals, zero) * moves.duals
    now, then = tree.totals([gaps * duals, (gaps + gap_moves) * (duals + dual_moves)])

    length = jnp.minimum(tree.max_abs(moves.point / here.x_scales), 1)
    share = jnp.maximum((then / now) ** 3, _LEAST_SHARE * length**2)
    least = 1e-3 * jnp.maximum(precision(now) * here.value, goal.accuracy)
    wanted = jnp.maximum(share * now, least) / here.geometry.count
    is_trusted = (system.factorisation.failures == 0) & (trust.length > 0) & (share < 1)
    is_trusted &= (trust.damping <= _MOST_DAMPING) & goal.final & goal.has_objective
    is_trusted &= (system.violation < _MOST_VIOLATION) & ~jnp.asarray(goal.in_user_units)
    floor = goal.smoothing / here.geometry.count
    lowered = jnp.where(is_trusted, jnp.clip(wanted, floor, weight), weight)
    # On the way to a point of the path, the correction would aim beside it.
    is_corrected = is_trusted & (wanted > floor) & (wanted <= weight)
    return system.at_barrier(lowered), jnp.where(is_corrected, -gap_moves * dual_moves, 0)
