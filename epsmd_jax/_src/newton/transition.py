"""The default method's answer to every event.

Each continuation may change the stage, and then it clears the event: so the first that acts wins.
An event that none of them clears goes to the judge. A smooth, exact problem has restoration alone.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.status import Status, first_of
from epsmd_jax._src.feasibility.back_off import BackOff
from epsmd_jax._src.newton import candidate
from epsmd_jax._src.newton.continuation import kink_continuation
from epsmd_jax._src.newton.continuation.restoration_phase import Phase
from epsmd_jax._src.newton.continuation.stages import Sampling
from epsmd_jax._src.newton.local_step import PointInfo, Restart, StepInfo
from epsmd_jax._src.newton.state import RefinementState
from epsmd_jax._src.newton.subproblems import Subproblems
from epsmd_jax._src.sampling.schedule import Source
from epsmd_jax._src.support import PyTree, hints, tree
from epsmd_jax._src.support.staging import when_any


class Event(NamedTuple):
    """Attributes:
    info: The step's. Its point has the true figures, or none before the last sample.
    error: Of the smoothing, if there are kinks.
    restart, x: How and where the solver is to start again.
    """

    info: StepInfo
    error: kink_continuation.Error | None
    is_first: Array
    restart: Array
    x: PyTree

    def with_verdict(self, verdict: Array) -> Self:
        return self._replace(info=self.info._replace(verdict=verdict))

    def restarting(self, needed: Array, level: Restart) -> Self:
        return self._replace(
            restart=jnp.where(needed & (self.restart < level), level, self.restart)
        )


Answer = tuple[RefinementState, Event]


@dataclasses.dataclass(frozen=True)
class Transition:
    problems: Subproblems
    source: Source

    def is_due(self, state: RefinementState, event: Event) -> Array:
        info = event.info
        due = (info.verdict != Status.RUNNING) | event.is_first | state.restoration.is_due
        if event.error is not None:
            due |= info.settled & ~event.error.small
        if state.sampling is not None:
            due |= state.sampling.is_due(state.x, info, self.problems.schedule.last_stage)
        return due

    def __call__(self, state: RefinementState, event: Event) -> Answer:
        continuations: list[tuple[object, Callable[..., Answer]]] = [
            (state.kink_continuation, self._narrow_smoothing),
            (state.sampling, self._grow_sample),
            (state.restoration, self._restore),
            (state.back_off, self._back_off),
        ]
        for stage, update in continuations:
            if stage is not None:
                state, event = update(state, event)
        return state, event

    def _narrow_smoothing(self, state: RefinementState, event: Event) -> Answer:
        assert state.kink_continuation is not None
        assert event.error is not None
        kinks, info, has_failed = kink_continuation.narrowed(
            state.kink_continuation, event.error, event.info
        )
        event = event._replace(info=info).restarting(has_failed, Restart.WARM)
        return state._replace(kink_continuation=kinks), event

    def _grow_sample(self, state: RefinementState, event: Event) -> Answer:
        """A small sample may fail by chance. The run then begins again, on the last one."""
        before, smoothed = state.sampling, self.problems.smoothed
        last = self.problems.schedule.last_stage
        assert before is not None
        sampling, has_failed = before.grown(state.x, event.info, last)
        if sampling.axis is not None:
            axis = when_any(
                (sampling.stage == last) & (before.stage < last),
                lambda: hints.as_piece(lambda: smoothed.axis_at(state.x, self.source)),
                sampling.axis,
            )
            sampling = sampling._replace(axis=axis)
        anew = state._replace(
            point_info=PointInfo.unknown(state.x, self.problems.model.layout.size),
            sampling=Sampling.at(last, before.start, smoothed.first_axis()),
            kink_continuation=state.kink_continuation and state.kink_continuation.reset(),
        )
        event = event._replace(x=tree.where(has_failed, before.start, event.x))
        event = event.with_verdict(first_of((before.stage == last, event.info.verdict)))
        return (
            tree.where(has_failed, anew, state._replace(sampling=sampling)),
            event.restarting(has_failed, Restart.BLANK),
        )

    def _restore(self, state: RefinementState, event: Event) -> Answer:
        layout = self.problems.model.layout
        restoration, restart, x, verdict = state.restoration.review(
            event.info, layout, event.is_first
        )
        if state.kink_continuation is not None:
            # Wide smoothing may be what stood in the way of feasibility.
            widening = (restart >= Restart.COLD) & (restoration.phase == Phase.OPTIMISE)
            kinks = tree.where(widening, state.kink_continuation.reset(), state.kink_continuation)
            state = state._replace(kink_continuation=kinks)
        restart, x = tree.where(restart > event.restart, (restart, x), (event.restart, event.x))
        event = event._replace(restart=restart, x=x).with_verdict(verdict)
        return state._replace(restoration=restoration), event

    def _back_off(self, state: RefinementState, event: Event) -> Answer:
        """A run that would end goes on with new margins, until the true constraints just hold."""
        model, asked = self.problems.model, self.problems.tolerances
        back_off, point_info, verdict = state.back_off, state.point_info, event.info.verdict
        assert back_off is not None
        ending = (verdict == Status.CONVERGED) | (verdict == Status.STALLED)
        if state.kink_continuation is not None and not candidate.is_tightened(model, asked):
            ending &= state.kink_continuation.has_kernel
        blocked = (verdict == Status.INFEASIBLE) & (back_off.rounds > 0)

        def review() -> tuple[BackOff, Array]:
            problem = self.problems.at(state, self.source)
            evidence = candidate.evidence_at(problem, state.x, asked)
            _, assumed = problem.mean(lambda f: f(state.x))
            binding, tolerance = point_info.multipliers > 0, point_info.feasibility_tolerance
            reviewed = back_off.review(model.layout, evidence, assumed, binding, tolerance)
            return tree.where(blocked, (back_off.blocked_at(assumed), jnp.asarray(False)), reviewed)

        revised, right = when_any(ending | blocked, review, (back_off, jnp.asarray(True)))
        lost, failure = ~right & (blocked | revised.is_exhausted), Status.INFEASIBLE
        if asked.confidence is not None:
            # What is left to offer is the answer that the data alone allow.
            revised = tree.where(lost, revised.resign(), revised)
            lost, failure = back_off.resigned & (lost | (ending & right)), Status.TOO_LITTLE_DATA
        again = ~right & ~lost
        renewed = state._replace(restoration=state.restoration.forgetting(model.layout))
        state = tree.where(again, renewed._replace(back_off=revised), state)
        event = event.with_verdict(first_of((lost, failure), (~again, verdict)))
        return state, event.restarting(again, Restart.WARM)
