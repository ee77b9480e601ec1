"""How the barrier, the scales and the damping follow the run."""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.newton.barrier.direction import Direction, NewtonSystem
from epsmd_jax._src.newton.barrier.local_model import LocalModel
from epsmd_jax._src.newton.barrier.search import LineSearch, Trial
from epsmd_jax._src.newton.barrier.state import Scaling, Trust
from epsmd_jax._src.newton.local_step import Goal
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
    length = jnp.where(trial.accepted, share * search.length, 0)
    quiet = search.within_noise
    return Trust(
        elasticity=_next_elasticity(search, jnp.where(quiet, 1, share)),
        damping=jnp.where(quiet, 0, _next_damping(system, direction, share / search.inside)),
        last_regularization=jnp.where(
            attempt.failures > 0, attempt.primal_regularization, last.last_regularization
        ),
        length=length,
        perturbations=jnp.where(length > _LONG_STEP, 0, last.perturbations + direction.perturbing),
    )


def _next_elasticity(search: LineSearch, share: Array) -> Array:
    """Vanishes quickly while steps are long, and returns when the linearised constraints mislead.
    On an infeasible problem they do so for good."""
    system, last = search.system, search.system.state.trust.elasticity
    fallen = _ELASTIC_FALL * last * jnp.minimum(1, 10 * system.violation)
    moved = jnp.where(
        share < _SHORT_SHARE, jnp.clip(_ELASTIC_RISE * last, _LEAST_RAISED, 1), fallen
    )
    return jnp.where(search.convergence.dominant & ~search.convergence.feasible, 1, moved)


def next_scaling(scaling: Scaling, here: LocalModel, in_user_units: Array | bool) -> Scaling:
    """The scales follow the constraints' norms once those drift, so the merit seldom changes."""
    drifted = (here.constraint_norms > _DRIFT * scaling.scales) | (
        _DRIFT * here.constraint_norms < scaling.scales
    )
    own = tree.nonzero(
        jnp.where(drifted & (here.constraint_norms > 0), here.constraint_norms, scaling.scales)
    )
    shared = tree.max_abs(scaling.scales[: here.geometry.num_constraints])
    return scaling._replace(scales=jnp.where(in_user_units & here.geometry.is_elastic, shared, own))


def next_barrier(search: LineSearch, goal: Goal) -> Array:
    """μ falls superlinearly once the barrier problem is nearly solved (Fiacco and McCormick).

    It rises if the bounds cut short a step that had far more to gain, as after a warm start on
    the wrong bounds.
    """
    system, inside = search.system, search.inside
    _, descent, reduction, gap, _ = search.prediction
    here, state, count = system.here, system.state, system.here.geometry.count
    least = jnp.where(goal.final, 1e-3, 0.5).astype(inside.dtype) * search.accuracy.target
    total = count * state.barrier
    reached = jnp.maximum(total, jnp.maximum(1 - inside, _BARRIER_FALL) * gap)
    fallen = jnp.minimum(
        total, reached * jnp.minimum(_BARRIER_FALL, jnp.sqrt(reached / here.scale))
    )
    at_stake = jnp.minimum(
        jnp.abs(descent), here.force + state.penalty_parameter * system.violation
    )
    raised = jnp.maximum(total, _JAMMED_BARRIER * at_stake)
    centred = search.within_noise | (reduction <= _CENTRED * jnp.maximum(gap, total))
    moved = jnp.where(inside < _JAMMED_SHARE, raised, jnp.where(centred, fallen, total))
    return jnp.maximum(moved, jnp.where(goal.smoothing > 0, goal.smoothing, least)) / count


def _next_damping(system: NewtonSystem, direction: Direction, share: Array) -> Array:
    """The regularisation that would have cut the step to the `share` taken (Levenberg and
    Marquardt). Without it trusses and nonconvex fits leap to a worse basin."""
    bend = jnp.abs(direction.bend) / tree.nonzero(tree.vdot(system.metric, direction.move**2))
    raised = system.factorisation.primal_regularization + jnp.minimum(bend, 1) * (0.5 / share - 1)
    fallen = system.state.trust.damping / jnp.where(share == 1, _DAMPING_FALL, 2)
    return jnp.where(share < 0.25, raised, jnp.where(fallen < _LEAST_DAMPING, 0, fallen))
