"""From a run's stage to the smooth, deterministic problem that its steps solve."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import moves
from epsmd_jax._src.newton.approximation.sample_average import Approximation
from epsmd_jax._src.newton.approximation.smoothed import SmoothedProblem
from epsmd_jax._src.newton.state import RefinementState
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.schedule import Schedule, Source
from epsmd_jax._src.support import PyTree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict.tolerances import Tolerances


class Subproblems:
    def __init__(self, model: Model, tolerances: Tolerances) -> None:
        self.model, self.tolerances = model, tolerances
        self.schedule = Schedule.of(model, model.example, tolerances.draws)
        self.smoothed = SmoothedProblem(self.schedule)

    def source(self, state: RefinementState, key: Array, store: bool) -> Source:
        anchor = state.sampling and moves.perturb(self.model.domain, state.sampling.start)
        return self.schedule.source(key, anchor, store, state.sampling and state.sampling.axis)

    def redrawn(self, state: RefinementState, source: Source) -> Source:
        """The sample of the stage that a transition has led to."""
        if state.sampling is None or (axis := state.sampling.axis) is None:
            return source
        is_stored = source.stored is not None
        stored = when_any(
            jnp.any(axis != source.axis),
            lambda: self.source(state, source.key, is_stored).stored,
            source.stored,
        )
        return source._replace(stored=stored, axis=axis)

    def at(self, state: RefinementState, source: Source) -> Approximation:
        stage = rough = jnp.int32(0)
        if state.sampling is not None:
            # Near a kink only a few draws have curvature, so a smaller sample would miss it.
            whole = state.sampling.thorough | (self.smoothed.size > 0)
            stage = state.sampling.stage
            rough = jnp.where(
                whole, stage, jnp.maximum(stage - 1 - self.schedule.ends_on_all_rows, 0)
            )
        return Approximation(
            self.schedule,
            self.smoothed,
            source,
            stage,
            rough,
            widths=state.kink_continuation and state.kink_continuation.widths,
            back_off=state.back_off and state.back_off.offsets,
            dual_width=state.kink_continuation and state.kink_continuation.dual_width,
            strides=state.kink_continuation and state.kink_continuation.strides,
        )

    def unsmoothed(self, state: RefinementState, source: Source, x: PyTree) -> tuple[Array, Array]:
        return dataclasses.replace(self.at(state, source), widths=None).mean(lambda f: f(x))
