"""The penalty and the constraints' scales. The penalty starts small and rises only on a stall.

A large penalty from the start would send x to the nearest piece of a nonconvex feasible set. A
small one lets the objective choose the piece first.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support import tree

# Keyed by `is_combinatorial`. Shares are of the objective's force.
_FIRST_SHARE = {False: 1e-3, True: 1e-4}
_SHARE_AFTER_A_STALL = {False: 0.3, True: 0.0}
_SLOW_PROGRESS = {False: 0.1, True: 1e-3}

_GROWTH = 3.0
_FAR = 0.3
_HEADROOM = 10.0
_DRIFT = 4.0
_CEILING = 1e12


class Weights(NamedTuple):
    """The merit function is `f + penalty·‖v / scales‖₂`. Zeros mean "not yet known"."""

    penalty: Array
    first_force: Array
    scales: Array

    @classmethod
    def unknown(cls, num_constraints: int, dtype: jnp.dtype) -> Self:
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, jnp.zeros(num_constraints, dtype))

    @property
    def divisors(self) -> Array:
        return tree.nonzero(self.scales)

    @property
    def in_user_units(self) -> Array:
        """A penalty on the unscaled constraints that is at least as strong."""
        return self.penalty * tree.max_abs(jnp.where(self.scales > 0, 1 / self.divisors, 0))


def rescale(
    weights: Weights, norms: Array, multipliers: Array, force: Array, combinatorial: bool
) -> Weights:
    """Follows the constraints' `norms` once they have drifted, keeping the penalty's strength."""
    drifted = (norms > _DRIFT * weights.scales) | (_DRIFT * norms < weights.scales)
    scales = jnp.where(drifted & (norms > 0), norms, weights.scales)
    before, after = (tree.norm(multipliers * s) for s in (weights.divisors, tree.nonzero(scales)))
    penalty = weights.penalty * jnp.where(before > 0, after / tree.nonzero(before), 1)
    first_force = jnp.where(weights.penalty > 0, weights.first_force, tree.nonzero(force))
    first = first_force * _FIRST_SHARE[combinatorial]
    return Weights(jnp.where(penalty > 0, penalty, first), first_force, scales)


def equalize(weights: Weights) -> Weights:
    """One scale for all constraints, so that the norm is the one in the user's units."""
    return weights._replace(scales=jnp.full_like(weights.scales, tree.max_abs(weights.scales)))


def is_slow(weights: Weights, decrease: Array, violation: Array, combinatorial: bool) -> Array:
    """Whether the merit's `decrease` is small beside the `violation` that the step leaves."""
    return decrease <= _SLOW_PROGRESS[combinatorial] * weights.penalty * violation


def is_straying(violation: Array, next_violation: Array) -> Array:
    """Whether a step heads far from the feasible set, where the merit may have no minimum."""
    return next_violation > jnp.maximum(1.1 * violation, _FAR)


def dominates(weights: Weights, force: Array, factor: float) -> Array:
    """Whether the penalty is over `factor` times anything that the objective can exert."""
    return weights.penalty >= factor * jnp.maximum(force, weights.first_force)


def adapt(
    weights: Weights,
    *,
    stalled: Array,
    straying: Array,
    demand: Array,
    force: Array,
    combinatorial: bool,
) -> Weights:
    """Raises the penalty on a stall, and lowers one far above the `demand` of the multipliers.

    When x is `straying` there is no waiting: the penalty jumps to the objective's `force`.
    """
    penalty = weights.penalty
    raised = jnp.where(dominates(weights, force, _CEILING), penalty, _GROWTH * penalty)
    raised = jnp.maximum(
        raised, force * jnp.where(straying, 1, _SHARE_AFTER_A_STALL[combinatorial])
    )
    enough = jnp.maximum(
        _HEADROOM * demand,
        jnp.maximum(jnp.where(demand > 0, 0.03, 1) * force, 1e-6 * weights.first_force),
    )
    lowered = jnp.clip(enough, penalty / _GROWTH, penalty)
    return weights._replace(penalty=jnp.where(stalled | straying, raised, lowered))
