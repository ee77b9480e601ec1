"""When the sample grows: once its own error exceeds what is left to gain (Pasupathy, 2010)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.local_step import Goal, Report
from epsmd_jax._src.sampling.schedule import GROWTH
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.status import Status

# What may be left to gain on a sample, as a share of what its noise alone would show.
_EARLY_SHARE, _LAST_SHARE = 0.5, 0.02
_MOST_STEPS_IN_A_STAGE = 60
_RUNAWAY = 1e6


class Sampling(NamedTuple):
    """Attributes:
    stage: The place in the schedule.
    age: The steps taken in it.
    thorough: Whether curvature needs the stage's whole sample.
    noise: The gain that the sample's error alone would show.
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
        return cls(
            jnp.int32(stage),
            jnp.int32(0),
            jnp.asarray(False),
            jnp.zeros((), tree.dtype(x)),
            x,
            axis,
        )

    def goal(self, last_stage: int) -> Goal:
        is_last = self.stage == last_stage
        share = jnp.where(is_last, _LAST_SHARE, _EARLY_SHARE).astype(self.noise.dtype)
        return Goal(noise_share=share, final=is_last)

    def after(self, x: PyTree, report: Report, last_stage: int) -> tuple[Self, Array]:
        """And whether a small sample has failed, as it may by chance be infeasible or unbounded."""
        early, stalled = self.stage < last_stage, report.verdict == Status.STALLED
        far = tree.max_abs(x) > _RUNAWAY * jnp.maximum(tree.max_abs(self.start), 1)
        failed = early & (far | ((report.verdict != Status.RUNNING) & ~stalled))
        growing = early & (report.settled | stalled | (self.age >= _MOST_STEPS_IN_A_STAGE))
        slow = report.struggling | (self.age >= _MOST_STEPS_IN_A_STAGE // 10)
        return self._replace(
            stage=self.stage + growing,
            age=jnp.where(growing, 0, self.age + 1),
            thorough=~growing & (self.thorough | slow),
            noise=report.noise / jnp.where(growing, GROWTH, 1).astype(report.noise.dtype),
        ), failed
