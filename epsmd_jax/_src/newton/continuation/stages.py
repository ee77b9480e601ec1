"""When the sample grows: once its own error exceeds what is left to gain (Pasupathy, 2010)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.status import Status
from epsmd_jax._src.newton.local_step import Goal, StepInfo
from epsmd_jax._src.sampling.schedule import GROWTH
from epsmd_jax._src.support import PyTree, tree

# What may be left to gain on a sample, as a share of what its noise alone would show.
_EARLY_SHARE, _LAST_SHARE = 0.5, 0.02
_MOST_STEPS_IN_A_STAGE = 60
_RUNAWAY = 1e6


class Sampling(NamedTuple):
    """Attributes:
    stage: The place in the schedule.
    age: The steps taken in it.
    thorough: Whether curvature needs the stage's whole sample.
    noise: The reduction that the sample's error alone would show.
    start: Where the run began.
    axis: As in `Source`. It is learnt as the last stage begins.
    """

    stage: Array
    age: Array
    thorough: Array
    noise: Array
    start: PyTree
    axis: Array | None

    @classmethod
    def at(cls, stage: int, x: PyTree, axis: Array | None) -> Self:
        zero = jnp.zeros((), tree.dtype(x))
        return cls(jnp.int32(stage), jnp.int32(0), jnp.asarray(False), zero, x, axis)

    def goal(self, last_stage: int) -> Goal:
        is_last = self.stage == last_stage
        share = jnp.where(is_last, _LAST_SHARE, _EARLY_SHARE).astype(self.noise.dtype)
        return Goal(noise_share=share, final=is_last)

    def after_step(self, info: StepInfo) -> Self:
        slow = info.struggling | (self.age >= _MOST_STEPS_IN_A_STAGE // 10)
        return self._replace(age=self.age + 1, thorough=self.thorough | slow, noise=info.noise)

    def _is_far(self, x: PyTree) -> Array:
        return tree.max_abs(x) > _RUNAWAY * jnp.maximum(tree.max_abs(self.start), 1)

    def is_due(self, x: PyTree, info: StepInfo, last_stage: int) -> Array:
        is_over = info.settled | (self.age > _MOST_STEPS_IN_A_STAGE) | self._is_far(x)
        return (self.stage < last_stage) & is_over

    def grown(self, x: PyTree, info: StepInfo, last_stage: int) -> tuple[Self, Array]:
        """And whether a small sample has failed, as it may by chance be infeasible or unbounded."""
        early, stalled = self.stage < last_stage, info.verdict == Status.STALLED
        failed = early & (self._is_far(x) | ((info.verdict != Status.RUNNING) & ~stalled))
        growing = self.is_due(x, info, last_stage) | (early & stalled)
        larger = self._replace(
            stage=self.stage + 1,
            age=0 * self.age,
            thorough=jnp.asarray(False),
            noise=self.noise / GROWTH,
        )
        return tree.where(growing, larger, self), failed
