"""How the barrier, the scales and the damping follow the run."""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.barrier.direction import Direction, NewtonSystem
from epsmd_jax._src.methods.barrier.local_model import LocalModel
from epsmd_jax._src.methods.barrier.search import LineSearch, Trial
from epsmd_jax._src.methods.barrier.state import Trust, Units
from epsmd_jax._src.methods.local_step import Goal
from epsmd_jax._src.support import tree

_DRIFT = 4.0
_CENTRED = 5.0
_BARRIER_FALL = 0.1
_SHORT_SHARE = 0.1
_JAMMED_BARRIER = 0.1
_JAMMED_SHARE = 0.2
_ELASTIC_RISE = 10.0
_LEAST_RAISED = 0.01
_DAMPING_FALL = 10.0
_LEAST_DAMPING = 1e-6
_ELASTIC_FALL = 0.1
_LONG_STEP = 0.03
_REFUSED_SHARE = 0.05


def next_trust(search: LineSearch, trial: Trial) -> Trust:
    system, direction, last = search.system, search.direction, search.system.state.trust
    # A direction that does not descend is refused at its first trial.
    taken = jnp.where(trial.accepted, trial.share, jnp.minimum(trial.share, _REFUSED_SHARE))
    share, attempt = taken * search.longest, system.factorisation
    length, quiet = jnp.where(trial.accepted, share * search.length, 0), search.outlook.within_noise
    return Trust(
        elasticity=_next_elasticity(search, jnp.where(quiet, 1, share)),
        damping=jnp.where(quiet, 0, _next_damping(system, direction, share / search.inside)),
        last_shift=jnp.where(attempt.failures > 0, attempt.shift, last.last_shift),
        length=length,
        kicks=jnp.where(length > _LONG_STEP, 0, last.kicks + direction.kicking),
    )


def _next_elasticity(search: LineSearch, share: Array) -> Array:
    """Vanishes quickly while steps are long, and returns when the linearised rows mislead. On an
    infeasible problem they do so for good."""
    system, last = search.system, search.system.state.trust.elasticity
    fallen = _ELASTIC_FALL * last * jnp.minimum(1, 10 * system.violation)
    moved = jnp.where(
        share < _SHORT_SHARE, jnp.clip(_ELASTIC_RISE * last, _LEAST_RAISED, 1), fallen
    )
    return jnp.where(search.outlook.dominant & ~search.outlook.feasible, 1, moved)


def next_units(units: Units, here: LocalModel, in_user_units: Array | bool) -> Units:
    """The scales follow the rows' units once those have drifted, so the merit seldom changes."""
    drifted = (here.units > _DRIFT * units.scales) | (_DRIFT * here.units < units.scales)
    own = tree.nonzero(jnp.where(drifted & (here.units > 0), here.units, units.scales))
    shared = tree.max_abs(units.scales[: here.geometry.num_rows])
    return units._replace(scales=jnp.where(in_user_units & here.geometry.is_elastic, shared, own))


def next_barrier(search: LineSearch, goal: Goal) -> Array:
    """μ falls superlinearly once the barrier problem is nearly solved (Fiacco and McCormick).

    It rises if the bounds cut short a step that had far more to gain, as after a warm start on
    the wrong bounds.
    """
    system, outlook, inside = search.system, search.outlook, search.inside
    here, state, count = system.here, system.state, system.here.geometry.count
    least = jnp.where(goal.final, 1e-3, 0.5).astype(inside.dtype) * outlook.target
    total = count * state.barrier
    reached = jnp.maximum(total, jnp.maximum(1 - inside, _BARRIER_FALL) * outlook.gap)
    fallen = jnp.minimum(
        total, reached * jnp.minimum(_BARRIER_FALL, jnp.sqrt(reached / here.scale))
    )
    at_stake = jnp.minimum(jnp.abs(outlook.descent), here.force + state.strength * system.violation)
    raised = jnp.maximum(total, _JAMMED_BARRIER * at_stake)
    centred = outlook.within_noise | (outlook.gain <= _CENTRED * jnp.maximum(outlook.gap, total))
    moved = jnp.where(inside < _JAMMED_SHARE, raised, jnp.where(centred, fallen, total))
    return jnp.maximum(moved, jnp.where(goal.smoothing > 0, goal.smoothing, least)) / count


def _next_damping(system: NewtonSystem, direction: Direction, share: Array) -> Array:
    """The shift that would have cut the step to the `share` taken (Levenberg and Marquardt)."""
    bend = jnp.abs(direction.bend) / tree.nonzero(tree.vdot(system.metric, direction.move**2))
    raised = system.factorisation.shift + jnp.minimum(bend, 1) * (0.5 / share - 1)
    fallen = system.state.trust.damping / jnp.where(share == 1, _DAMPING_FALL, 2)
    return jnp.where(share < 0.25, raised, jnp.where(fallen < _LEAST_DAMPING, 0, fallen))
