"""The default method's answer to every event.

Each continuation may change the stage, and then it clears the event: so the first that acts wins.
An event that none of them clears goes to the judge. A smooth, exact problem has restoration alone.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.default import claim, sharpening
from epsmd_jax._src.methods.default.attempts import Phase
from epsmd_jax._src.methods.default.stages import Sampling
from epsmd_jax._src.methods.default.state import RefinementState
from epsmd_jax._src.methods.default.subproblems import Subproblems
from epsmd_jax._src.methods.local_step import Facts, Report, Restart
from epsmd_jax._src.sampling.margins import Margins
from epsmd_jax._src.sampling.schedule import Source
from epsmd_jax._src.support import hints, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict import status
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.status import Status


class Event(NamedTuple):
    """Attributes:
    info: The step's. Its point has the true figures, or none before the last sample.
    error: Of the smoothing, if there are kinks.
    start: Where the step began; the solver may have moved off a bound first.
    restart, x: How and where the solver is to start again.
    """

    info: Report
    error: sharpening.Error | None
    start: PyTree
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
        due = (info.verdict != Status.RUNNING) | event.is_first | state.attempts.is_due
        if event.error is not None:
            due |= info.settled & ~event.error.small
        if state.sampling is not None:
            due |= state.sampling.is_due(state.x, info, self.problems.schedule.last_stage)
        return due

    def __call__(self, state: RefinementState, event: Event) -> Answer:
        continuations: list[tuple[object, Callable[..., Answer]]] = [
            (state.sharpening, self._narrow_smoothing),
            (state.sampling, self._grow_sample),
            (state.attempts, self._restore),
            (state.margins, self._back_off),
        ]
        for stage, update in continuations:
            if stage is not None:
                state, event = update(state, event)
        return state, event

    def _narrow_smoothing(self, state: RefinementState, event: Event) -> Answer:
        assert state.sharpening is not None
        assert event.error is not None
        kinks, info, has_failed = sharpening.narrowed(state.sharpening, event.error, event.info)
        event = event._replace(info=info).restarting(has_failed, Restart.WARM)
        return state._replace(sharpening=kinks), event

    def _grow_sample(self, state: RefinementState, event: Event) -> Answer:
        """A small sample may fail by chance. The run then begins again, on the last one."""
        before, rounding, last = (
            state.sampling,
            self.problems.rounding,
            self.problems.schedule.last_stage,
        )
        assert before is not None
        sampling, has_failed = before.grown(state.x, event.info, last)
        if sampling.axis is not None:
            axis = when_any(
                (sampling.stage == last) & (before.stage < last),
                lambda: hints.as_piece(lambda: rounding.axis_at(state.x, self.source)),
                sampling.axis,
            )
            sampling = sampling._replace(axis=axis)
        anew = state._replace(
            facts=Facts.unknown(state.x, self.problems.model.layout.size),
            sampling=Sampling.at(last, before.start, rounding.first_axis()),
            sharpening=state.sharpening and state.sharpening.reset(),
        )
        event = event._replace(x=tree.where(has_failed, before.start, event.x))
        event = event.with_verdict(status.first_of((before.stage == last, event.info.verdict)))
        return (
            tree.where(has_failed, anew, state._replace(sampling=sampling)),
            event.restarting(has_failed, Restart.BLANK),
        )

    def _restore(self, state: RefinementState, event: Event) -> Answer:
        layout, here, attempts = self.problems.model.layout, event.info.point, state.attempts
        if state.sharpening is None and state.sampling is None:
            # No run may end worse than its own start.
            start = when_any(
                event.is_first,
                lambda: Point(
                    event.start,
                    *self.problems.unsmoothed(state, self.source, event.start),
                    here.tolerance,
                ),
                here,
            )
            attempts = attempts._replace(best=attempts.best.or_better(start, layout))
        attempts, restart, x, verdict = attempts.review(event.info, layout, event.is_first)
        if state.sharpening is not None:
            # Wide smoothing may be what stood in the way of feasibility.
            widening = (restart >= Restart.COLD) & (attempts.phase == Phase.OPTIMISE)
            kinks = tree.where(widening, state.sharpening.reset(), state.sharpening)
            state = state._replace(sharpening=kinks)
        restart, x = tree.where(restart > event.restart, (restart, x), (event.restart, event.x))
        event = event._replace(restart=restart, x=x).with_verdict(verdict)
        return state._replace(attempts=attempts), event

    def _back_off(self, state: RefinementState, event: Event) -> Answer:
        """A run that would end goes on with new margins, until the true constraints just hold."""
        model, asked = self.problems.model, self.problems.tolerances
        margins, facts, verdict = state.margins, state.facts, event.info.verdict
        assert margins is not None
        ending = (verdict == Status.CONVERGED) | (verdict == Status.STALLED)
        if state.sharpening is not None and not claim.is_tightened(model, asked):
            ending &= state.sharpening.has_kernel
        blocked = (verdict == Status.INFEASIBLE) & (margins.rounds > 0)

        def review() -> tuple[Margins, Array]:
            problem = self.problems.at(state, self.source)
            evidence = claim.evidence_at(problem, state.x, asked)
            true = jnp.where(margins.resigned, evidence.observed, evidence.bounds)
            _, assumed = problem.mean(lambda f: f(state.x))
            binding, tolerance = facts.multipliers > 0, facts.feasibility_tolerance
            reviewed = margins.review(model.layout, true, assumed, binding, tolerance)
            return tree.where(blocked, (margins.blocked_at(assumed), jnp.asarray(False)), reviewed)

        revised, right = when_any(ending | blocked, review, (margins, jnp.asarray(True)))
        lost, failure = ~right & (blocked | revised.is_exhausted), Status.INFEASIBLE
        if asked.confidence is not None:
            # What is left to offer is the answer that the data alone allow.
            revised = tree.where(lost, revised.resign(), revised)
            lost, failure = margins.resigned & (lost | (ending & right)), Status.TOO_LITTLE_DATA
        again = ~right & ~lost
        state = state._replace(
            attempts=tree.where(again, state.attempts.forgetting(model.layout), state.attempts),
            margins=tree.where(again, revised, margins),
        )
        event = event.with_verdict(status.first_of((lost, failure), (~again, verdict)))
        return state, event.restarting(again, Restart.WARM)
