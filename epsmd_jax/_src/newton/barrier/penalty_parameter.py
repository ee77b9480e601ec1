"""The penalty that makes a direction descend."""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.newton.barrier.direction import Direction, NewtonSystem
from epsmd_jax._src.newton.local_step import Goal
from epsmd_jax._src.support import tree

_HEADROOM = 2.0
_FASTEST_FALL = 4.0


def dominance(like: Array) -> float:
    """How far the penalty must outweigh the objective before a violation counts as least."""
    return 1e8 if tree.eps(like) < 1e-10 else 1e4


def _demand(system: NewtonSystem, multipliers: Array) -> Array:
    """The least penalty that is exact for these multipliers."""
    scaled = (multipliers * system.state.scaling.scales)[: system.here.geometry.num_constraints]
    return tree.norm(scaled, system.state.penalty_parameter)


def next_penalty_parameter(system: NewtonSystem, direction: Direction, goal: Goal) -> Array:
    """Above the multipliers, so that the step descends."""
    state, here = system.state, system.here
    most = dominance(here.point)
    wanted = _HEADROOM * _demand(system, state.iterate.multipliers + direction.multiplier_moves)
    least = jnp.maximum(state.penalty_parameter / _FASTEST_FALL, here.force / most)
    chosen = jnp.minimum(jnp.maximum(wanted, least), most**1.5 * here.greatest_force)
    chosen = jnp.maximum(chosen, goal.least_penalty * here.force)
    return jnp.where(goal.has_objective, chosen, state.penalty_parameter)
