"""How the penalty, the barrier and the damping follow the run."""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.interior.direction import Direction, NewtonSystem
from epsmd_jax._src.support import tree

_HEADROOM = 2.0
_STALLED_HEADROOM = 10.0
_FASTEST_FALL = 4.0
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


def dominance(like: Array) -> float:
    """How far the penalty must outweigh the objective before a violation counts as least."""
    return 1e8 if tree.eps(like) < 1e-10 else 1e4


def demand(system: NewtonSystem, multipliers: Array) -> Array:
    """The least penalty that is exact for these multipliers."""
    scaled = (multipliers * system.state.scales)[: system.here.geometry.num_rows]
    return tree.norm(scaled, system.state.strength)


def _share_left(system: NewtonSystem, direction: Direction) -> Array:
    return tree.norm(direction.residual, 1.0) / jnp.maximum(
        system.violation, tree.eps(system.violation) ** 0.75
    )


def next_strength(system: NewtonSystem, direction: Direction) -> Array:
    """Above the multipliers, so that the direction descends; far above if it hardly nears the set."""
    state, force = system.state, jnp.maximum(system.here.force, system.state.first_scale)
    headroom = jnp.where(_share_left(system, direction) > 0.9, _STALLED_HEADROOM, _HEADROOM)
    wanted = headroom * demand(system, state.multipliers + direction.multiplier_moves)
    least = jnp.maximum(state.strength / _FASTEST_FALL, system.here.force / dominance(force))
    return jnp.minimum(jnp.maximum(wanted, least), dominance(force) ** 1.5 * force)


def next_elasticity(system: NewtonSystem, direction: Direction, share: Array) -> Array:
    """Vanishes quickly while steps are long, and returns when the linearised rows mislead."""
    here, state = system.here, system.state
    dominant = state.strength >= dominance(share) * jnp.maximum(here.force, state.first_scale)
    fallen = _ELASTIC_FALL * state.elasticity * jnp.minimum(1, 10 * system.violation)
    raised = jnp.clip(_ELASTIC_RISE * state.elasticity, _LEAST_RAISED, 1)
    elasticity = jnp.where(share < _SHORT_SHARE, raised, fallen)
    return jnp.where(dominant & (_share_left(system, direction) > 0.5), 1, elasticity)


def next_scales(scales: Array, units: Array) -> Array:
    """Follows the rows' units once they have drifted, so that the merit seldom changes."""
    drifted = (units > _DRIFT * scales) | (_DRIFT * units < scales)
    return tree.nonzero(jnp.where(drifted & (units > 0), units, scales))


def next_barrier(
    system: NewtonSystem, gain: Array, gap: Array, least: Array, inside: Array
) -> Array:
    """Falls superlinearly once the barrier problem is nearly solved (Fiacco and McCormick).

    It rises if the bounds cut short a step that had far more to gain, as when the penalty has risen.
    """
    here, count = system.here, system.here.geometry.count
    total = count * system.state.barrier
    reached = jnp.maximum(total, jnp.maximum(1 - inside, _BARRIER_FALL) * gap)
    fallen = jnp.minimum(
        total, reached * jnp.minimum(_BARRIER_FALL, jnp.sqrt(reached / here.scale))
    )
    at_stake = jnp.minimum(gain, here.force + system.state.strength * system.violation)
    raised = jnp.maximum(total, _JAMMED_BARRIER * at_stake)
    total = jnp.where(
        inside < _JAMMED_SHARE,
        raised,
        jnp.where(gain <= _CENTRED * jnp.maximum(gap, total), fallen, total),
    )
    return jnp.maximum(total, least) / count


def next_damping(system: NewtonSystem, direction: Direction, share: Array) -> Array:
    """The shift that would have shortened the step to the `share` taken (Levenberg and Marquardt)."""
    bend = jnp.abs(direction.bend) / tree.nonzero(tree.vdot(system.metric, direction.move**2))
    raised = system.factorisation.shift + jnp.minimum(bend, 1) * (0.5 / share - 1)
    fallen = system.state.damping / jnp.where(share == 1, _DAMPING_FALL, 2)
    return jnp.where(share < 0.25, raised, jnp.where(fallen < _LEAST_DAMPING, 0, fallen))
