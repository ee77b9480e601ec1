"""The penalty that makes a direction descend."""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.barrier.direction import Direction, NewtonSystem
from epsmd_jax._src.support import tree

_HEADROOM = 2.0
_FASTEST_FALL = 4.0


def dominance(like: Array) -> float:
    """How far the penalty must outweigh the objective before a violation counts as least."""
    return 1e8 if tree.eps(like) < 1e-10 else 1e4


def _demand(system: NewtonSystem, multipliers: Array) -> Array:
    """The least penalty that is exact for these multipliers."""
    scaled = (multipliers * system.state.units.scales)[: system.here.geometry.num_rows]
    return tree.norm(scaled, system.state.strength)


def next_strength(system: NewtonSystem, direction: Direction) -> Array:
    """Above the multipliers, so that the step descends."""
    state, force = system.state, system.here.greatest_force
    wanted = _HEADROOM * _demand(system, state.iterate.multipliers + direction.multiplier_moves)
    least = jnp.maximum(state.strength / _FASTEST_FALL, system.here.force / dominance(force))
    return jnp.minimum(jnp.maximum(wanted, least), dominance(force) ** 1.5 * force)
