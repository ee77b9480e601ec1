"""A smooth, deterministic form of a problem: its mean on a sample, with the kinks smoothed.

Values and derivatives are means too, so they are summed block by block. Memory does not grow
with the sample.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.newton.approximation.differences import differenced
from epsmd_jax._src.newton.approximation.smoothed import SmoothedProblem
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.sampling.schedule import Schedule, Source
from epsmd_jax._src.smoothing.smooth_functions import Width
from epsmd_jax._src.support import PyTree, hints, tree
from epsmd_jax._src.support.staging import batch_max, when_any

Evaluate = Callable[[PyTree], tuple[Array, Array]]
Output = TypeVar("Output")

_SMALLER_ON_AVERAGE = 3  # Than the last sample, over the steps of a run.


@dataclasses.dataclass(frozen=True)
class Approximation:
    """Attributes:
    stage: Which of the schedule's samples to use.
    rough_stage: A smaller one, which will do for curvature.
    widths: Of the kinks; `None` leaves them sharp.
    back_off: Added to the constraints.
    exact_counts: Whether a `with_surrogate` keeps its exact value.
    weight: A factor on the objective.
    dual_width: As in `Width`.
    strides: If not zero, the true functions are differenced over these, and nothing is smoothed.
    """

    schedule: Schedule
    smoothed: SmoothedProblem
    source: Source
    stage: Array
    rough_stage: Array
    widths: Width | None = None
    back_off: Array | None = None
    exact_counts: bool = False
    weight: Array | None = None
    dual_width: Array | None = None
    strides: PyTree = None

    @property
    def true(self) -> "Approximation":
        """The problem itself, on the same sample."""
        return dataclasses.replace(self, widths=None, back_off=None, exact_counts=True)

    @property
    def rough(self) -> "Approximation":
        """For curvature."""
        widths = self.widths and self.widths._replace(dual_width=self.dual_width)
        return dataclasses.replace(self, stage=self.rough_stage, widths=widths)

    def on(self, sample: Sample) -> Evaluate:
        model = self.schedule.model

        def evaluate(x: PyTree) -> tuple[Array, Array]:
            if self.widths is not None and self.strides is not None:
                objective, values = self._differenced_or_soft(x, sample)
            elif self.widths is not None:
                objective, values = self.smoothed.soft(x, sample, self.widths)
            elif model.has_counts and not self.exact_counts:
                objective, values = self.smoothed.sharp(x, sample)
            else:
                objective, values = model.evaluate(x, sample)
            objective = objective if self.weight is None else self.weight * objective
            return objective, values if self.back_off is None else values + self.back_off

        return evaluate

    def _differenced_or_soft(self, x: PyTree, sample: Sample) -> tuple[Array, Array]:
        """A sum, since a rule for derivatives that closes over data cannot be inside a branch."""
        model, is_wide = self.schedule.model, tree.max_abs(self.strides) > 0
        zeros = jnp.zeros((), model.dtype), jnp.zeros(model.layout.size, model.dtype)

        def true(z: PyTree) -> tuple[Array, Array]:
            return jax.lax.cond(is_wide, lambda: model.evaluate(z, sample), lambda: zeros)

        soft = jax.lax.cond(
            is_wide, lambda: zeros, lambda: self.smoothed.soft(x, sample, self.widths)
        )
        return tree.add(soft, differenced(true, self.strides, model.domain)(x))

    def block(self, number: Array | int = 0) -> Sample:
        return self.schedule.sample(self.source, number)

    def mean(self, compute: Callable[[Evaluate], Output]) -> Output:
        """The mean over blocks of anything that is linear in the problem's functions."""
        return self.mean_and_error(compute)[0]

    def mean_and_error(self, compute: Callable[[Evaluate], Output]) -> tuple[Output, Output | None]:
        """The error is half the difference of the sample's two halves: one draw of the mean's."""
        return self.over_samples(lambda sample: compute(self.on(sample)))

    def over_samples(self, compute: Callable[[Sample], Output]) -> tuple[Output, Any]:
        schedule, stage = self.schedule, self.stage
        if not schedule.blocks:
            return hints.as_piece(lambda: compute({})), None
        on_all_rows = stage >= len(schedule.blocks)
        count = jnp.where(on_all_rows, 0, schedule.blocks_at(stage))
        compute_block = jax.jit(lambda number: compute(self.block(number)))

        def add(number: Array, sums: tuple[Output, Output]) -> tuple[Output, Output]:
            term, (mean, error) = compute_block(number), sums
            # A running mean leaves a function that is not sampled exactly as it is.
            change = tree.sub(term, mean)
            sign = jnp.where(2 * number < count, 1, -1)
            added = (
                tree.add_scaled(mean, 1 / (number + 1), change),
                tree.add_scaled(error, sign / count, term),
            )
            return tree.where(number < count, added, sums)

        zeros = tree.zeros_of(lambda: compute_block(jnp.int32(0)))
        with hints.repeats(schedule.blocks[-1] / _SMALLER_ON_AVERAGE):
            mean, error = jax.lax.fori_loop(jnp.int32(0), batch_max(count), add, (zeros, zeros))
        if schedule.ends_on_all_rows:
            mean = when_any(on_all_rows, lambda: hints.as_piece(lambda: compute({})), mean)
        return mean, error

    def evaluate(self, x: PyTree) -> tuple[Array, Array]:
        """The mean as a function that JAX can differentiate, in any mode and to any order."""
        schedule = self.schedule
        if schedule.ends_on_all_rows:
            return self.on({})(x)
        count = schedule.blocks_at(self.stage)

        @jax.checkpoint
        def add(mean: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
            def added() -> tuple[Array, Array]:
                share = jnp.where(number < count, 1 / (number + 1), 0)
                return tree.blend(mean, self.on(self.block(number))(x), share)

            return jax.lax.cond(number < most, added, lambda: mean), None

        most, model = batch_max(count), schedule.model
        zeros = jnp.zeros((), model.dtype), jnp.zeros(model.layout.size, model.dtype)
        return jax.lax.scan(add, zeros, jnp.arange(schedule.blocks[-1], dtype=jnp.int32))[0]
