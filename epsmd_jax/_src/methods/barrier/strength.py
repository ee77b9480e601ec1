"""The penalty that makes a direction descend."""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.barrier.direction import Direction, NewtonSystem
from epsmd_jax._src.support import tree

_HEADROOM, _STALLED_HEADROOM = 2.0, 10.0
_STALLED_SHARE = 0.9
_FASTEST_FALL = 4.0


def dominance(like: Array) -> float:
    """How far the penalty must outweigh the objective before a violation counts as least."""
    return 1e8 if tree.eps(like) < 1e-10 else 1e4


def _demand(system: NewtonSystem, multipliers: Array) -> Array:
    """The least penalty that is exact for these multipliers."""
    scaled = (multipliers * system.state.units.scales)[: system.here.geometry.num_rows]
    return tree.norm(scaled, system.state.strength)


def share_left(system: NewtonSystem, direction: Direction) -> Array:
    return tree.norm(direction.residual, 1.0) / jnp.maximum(
        system.violation, tree.eps(system.violation) ** 0.75
    )


def next_strength(system: NewtonSystem, direction: Direction) -> Array:
    """Above the multipliers, so that the step descends; far above if it hardly nears the set."""
    state, force = system.state, system.here.greatest_force
    headroom = jnp.where(
        share_left(system, direction) > _STALLED_SHARE, _STALLED_HEADROOM, _HEADROOM
    )
    wanted = headroom * _demand(system, state.iterate.multipliers + direction.multiplier_moves)
    least = jnp.maximum(state.strength / _FASTEST_FALL, system.here.force / dominance(force))
    return jnp.minimum(jnp.maximum(wanted, least), dominance(force) ** 1.5 * force)
