"""Margins that make up for what the steps cannot follow: a hard count, or a confidence bound.

The steps solve the constraints plus a margin. The true figures are then measured, the margins move
by the difference, and the steps go on, until the true figures hold with little room to spare.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.sampling.holdout import Evidence

MOST_ROUNDS = 30
_FIRST_AIM = 0.005


def doubled(margins: Array | float, excess: Array) -> Array:
    """For a row that is still over its limit, where only feasibility is wanted."""
    return 2 * margins + excess


class BackOff(NamedTuple):
    """Attributes:
    offsets: The margins.
    aims: How far inside each inequality to aim. Each miss doubles it, so the rounds end.
    misses: By how much the last round missed that aim.
    reversals: How often a row has overshot. Each time halves its later corrections.
    room: How far inside each constraint x got, when the margins could not be met.
    resigned: Whether a confidence was given up. The constraints need then hold only as observed.
    """

    offsets: Array
    aims: Array
    misses: Array
    reversals: Array
    rounds: Array
    room: Array
    resigned: Array

    @classmethod
    def start(cls, size: int, dtype: Any) -> Self:
        zeros = jnp.zeros(size, dtype)
        return cls(zeros, zeros, zeros, zeros, jnp.int32(0), zeros, jnp.asarray(False))

    def review(
        self, layout: Layout, evidence: Evidence, assumed: Array, binding: Array, tolerance: Array
    ) -> tuple[Self, Array]:
        """The next margins, and whether these were right. `assumed` includes them."""
        true = jnp.where(self.resigned, evidence.observed, evidence.bounds)
        violated = ~(jnp.abs(layout.clip(true)) <= tolerance)
        wasteful = binding & ~layout.is_eq & (true < -3 * self.aims - tolerance)
        missed = violated | wasteful
        aims = jnp.maximum(
            jnp.where(missed, 2 * self.aims, self.aims), _FIRST_AIM * jnp.abs(true - assumed)
        )
        aims = jnp.where(layout.is_eq, 0, aims)
        misses = true + aims - assumed
        reversals = self.reversals + (
            missed & (misses * self.misses < 0) & (jnp.abs(misses) > jnp.abs(self.misses) / 2)
        )
        offsets = self.offsets + misses * 0.5**reversals
        revised = self._replace(offsets=offsets, aims=aims, misses=misses, reversals=reversals)
        return revised._replace(rounds=self.rounds + 1), ~jnp.any(missed)

    def blocked_at(self, assumed: Array) -> Self:
        return self._replace(room=jnp.maximum(self.room, self.offsets - assumed))

    def carried_over(self) -> Self:
        return self.start(self.offsets.size, self.offsets.dtype)._replace(
            offsets=self.offsets, aims=self.aims
        )

    def resign(self) -> Self:
        blank = self.start(self.offsets.size, self.offsets.dtype)
        return blank._replace(room=self.room, resigned=jnp.asarray(True))

    @property
    def is_exhausted(self) -> Array:
        return (self.rounds >= MOST_ROUNDS) | ~jnp.all(jnp.isfinite(self.offsets))
