"""The default stepper: a Newton step on a stand-in for the problem, which it refines as it goes.

A sampled problem is solved on a sample that grows once its own error exceeds what is left to gain
(retrospective approximation; Pasupathy, 2010). Kinks are rounded, and sharpened by the same rule. A
smooth, exact problem is its own stand-in.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import moves
from epsmd_jax._src.linear.algebra import Algebra
from epsmd_jax._src.linear.by_products import ByProducts
from epsmd_jax._src.linear.sparse import Sparse
from epsmd_jax._src.methods.barrier.path import Path
from epsmd_jax._src.methods.barrier.step import BarrierStep
from epsmd_jax._src.methods.default import claim, sharpening
from epsmd_jax._src.methods.default.attempts import Aim, Attempts, Restart
from epsmd_jax._src.methods.default.choice import choose_step
from epsmd_jax._src.methods.default.sharpening import Sharpening
from epsmd_jax._src.methods.default.stages import Sampling
from epsmd_jax._src.methods.default.state import RefinementState
from epsmd_jax._src.methods.local_step import Facts, Goal, Report
from epsmd_jax._src.methods.projected import fallback
from epsmd_jax._src.methods.projected.certify import Certifier
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.run.stepper import Stepper
from epsmd_jax._src.sampling.approximation import Approximation
from epsmd_jax._src.sampling.margins import Margins
from epsmd_jax._src.sampling.rounding import Rounding
from epsmd_jax._src.sampling.schedule import Schedule, Source
from epsmd_jax._src.support import interpreting, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict import status
from epsmd_jax._src.verdict.judge import Claim
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.status import Status
from epsmd_jax._src.verdict.tolerances import Tolerances


class RefinementStepper(Stepper):
    is_exact = True

    def __init__(self, model: Model, tolerances: Tolerances, method: Any) -> None:
        super().__init__(model, tolerances, method)
        # Built at once: on first use they could catch the tracers of an inner trace.
        self.schedule = Schedule.of(self.model, self.model.example, self.tolerances.draws)
        self.rounding = Rounding(self.schedule)
        self.local = choose_step(self.schedule, self.rounding, self.tolerances, self.method)

    @property
    def _has_margins(self) -> bool:
        return self.tolerances.confidence is not None or (
            (self.model.has_counts or self.rounding.has_random_jumps) and self.model.layout.size > 0
        )

    @property
    def _may_be_inexact(self) -> bool:
        return not isinstance(self.local.algebra, Sparse) and fallback.applies_to(self.model)

    def init(self, x: PyTree) -> RefinementState:
        layout, dtype, entries = self.model.layout, self.model.dtype, self.rounding.size
        return RefinementState(
            local=self.local.init(x),
            facts=Facts.unknown(x, layout.size),
            attempts=Attempts.start(x, layout),
            sampling=Sampling.at(0, x, self.rounding.first_axis())
            if self.schedule.blocks
            else None,
            sharpening=Sharpening.start(x, self.rounding) if entries else None,
            margins=Margins.start(layout.size, dtype) if self._has_margins else None,
            suboptimality=jnp.full((), jnp.inf, dtype),
        )

    def _forgetting(self, state: RefinementState) -> Attempts:
        """For when the figures of the points passed no longer hold."""
        return Attempts.start(state.x, self.model.layout)._replace(unit=state.attempts.unit)

    def resume(self, state: RefinementState, afresh: Array, key: Array) -> RefinementState:
        domain, best = self.model.domain, state.attempts.best
        x = moves.keep_inside(domain, state.x)
        afresh |= tree.max_abs(tree.sub(x, state.x)) > 0
        sampling = state.sampling and state.sampling._replace(
            stage=jnp.minimum(state.sampling.stage, self.schedule.last_stage)
        )
        state, blank = state._replace(sampling=sampling), self.init(x)
        # The functions may have changed since the best point was measured.
        problem = self.approximation(state, self.source(state, key, store=False))
        kept = moves.keep_inside(domain, best.x)
        values = self._sharp_values(problem, kept, jnp.isfinite(best.objective))
        best = Point(kept, *values, best.tolerance)
        renewed = self._forgetting(state), blank.sharpening, blank.margins
        attempts, kinks, margins = tree.where(
            afresh, renewed, (state.attempts._replace(best=best), state.sharpening, state.margins)
        )
        local = self.local.restart(state.local._replace(x=x), afresh)
        return state._replace(local=local, attempts=attempts, sharpening=kinks, margins=margins)

    def warmed(
        self, state: RefinementState, earlier: RefinementState, key: Array
    ) -> RefinementState:
        warm = state._replace(
            attempts=state.attempts._replace(unit=earlier.attempts.unit),
            sampling=earlier.sampling
            and earlier.sampling._replace(start=state.x, age=jnp.int32(0)),
            sharpening=earlier.sharpening,
            margins=earlier.margins and earlier.margins.carried_over(),
            facts=earlier.facts,
        )
        problem = self.approximation(warm, self.source(warm, key, store=False))
        weighted = dataclasses.replace(problem, weight=warm.attempts.weight)
        local, distance = self.local.warmed(state.local, earlier.local, weighted)
        kinks = warm.sharpening and warm.sharpening.widened(distance)
        return tree.where(distance < 1, warm._replace(local=local, sharpening=kinks), state)

    @property
    def has_barrier(self) -> bool:
        return isinstance(self.local, BarrierStep)

    def central_path(self, state: RefinementState, source: Source) -> Path:
        assert isinstance(self.local, BarrierStep)
        problem, _ = self.stand_in(state, source, widen=bool(self.model.expectations))
        weighted = dataclasses.replace(problem, weight=1 / state.attempts.unit)
        return self.local.path(state.local, weighted, state.attempts.unit)

    def source(self, state: RefinementState, key: Array, store: bool) -> Source:
        anchor = state.sampling and moves.nudge(self.model.domain, state.sampling.start)
        return self.schedule.source(key, anchor, store, state.sampling and state.sampling.axis)

    def renewed(self, state: RefinementState, source: Source) -> Source | None:
        if state.sampling is None or (axis := state.sampling.axis) is None:
            return None
        stored = when_any(
            jnp.any(axis != source.axis),
            lambda: self.source(state, source.key, source.stored is not None).stored,
            source.stored,
        )
        return source._replace(stored=stored, axis=axis)

    def approximation(self, state: RefinementState, source: Source) -> Approximation:
        stage = rough = jnp.int32(0)
        if state.sampling is not None:
            # Near a kink only a few draws have curvature, so a smaller sample would miss it.
            whole = state.sampling.thorough | (self.rounding.size > 0)
            stage = state.sampling.stage
            rough = jnp.where(
                whole, stage, jnp.maximum(stage - 1 - self.schedule.ends_on_all_rows, 0)
            )
        return Approximation(
            self.schedule,
            self.rounding,
            source,
            stage,
            rough,
            widths=state.sharpening and state.sharpening.widths,
            margins=state.margins and state.margins.offsets,
            caution=state.sharpening and state.sharpening.caution,
            strides=state.sharpening and state.sharpening.strides,
        )

    def stand_in(
        self, state: RefinementState, source: Source, widen: bool
    ) -> tuple[Approximation, Algebra | None]:
        problem = self.approximation(state, source)
        if state.sharpening is not None:
            problem = sharpening.for_derivatives(state.sharpening, problem, state.x, widen)
        algebra = self.local.algebra if self.model.domain._is_separable else None
        return problem, None if isinstance(algebra, ByProducts) else algebra

    def step(
        self, state: RefinementState, count: Array, sample: Any
    ) -> tuple[RefinementState, Array]:
        fits_first = self.model.layout.num_eq > tree.size(state.x) and self._may_be_inexact
        with jax.default_matmul_precision("highest"):
            advance = self._fit_or_step if fits_first else self._step
            state, verdict = advance(state, count, sample)
            return (
                (state, verdict)
                if state.margins is None
                else self._calibrate(state, verdict, sample)
            )

    def _fit_or_step(
        self, state: RefinementState, count: Array, source: Source
    ) -> tuple[RefinementState, Array]:
        x, inexact = when_any(
            count == 0,
            lambda: fallback.closest_fit(self.model, state.x, source.key),
            (state.x, jnp.asarray(False)),
        )
        fitted = state._replace(local=state.local._replace(x=x)), jnp.int32(Status.STALLED)
        return when_any(~inexact, lambda: self._step(state, count, source), fitted)

    def _calibrate(
        self, state: RefinementState, verdict: Array, source: Source
    ) -> tuple[RefinementState, Array]:
        """A run that would end goes on with new margins, until the true constraints just hold."""
        margins, facts = state.margins, state.facts
        assert margins is not None
        ending = (verdict == Status.CONVERGED) | (verdict == Status.STALLED)
        if state.sharpening is not None and not claim.is_tightened(self.model, self.tolerances):
            ending &= state.sharpening.has_kernel

        blocked = (verdict == Status.INFEASIBLE) & (margins.rounds > 0)

        def review() -> tuple[Margins, Array]:
            problem, layout = self.approximation(state, source), self.model.layout
            evidence = claim.evidence_at(problem, state.x, self.tolerances)
            true = jnp.where(margins.resigned, evidence.observed, evidence.bounds)
            _, assumed = problem.mean(lambda f: f(state.x))
            binding, tolerance = facts.multipliers > 0, facts.feasibility_tolerance
            reviewed = margins.review(layout, true, assumed, binding, tolerance)
            return tree.where(blocked, (margins.blocked_at(assumed), jnp.asarray(False)), reviewed)

        revised, right = when_any(ending | blocked, review, (margins, jnp.asarray(True)))
        lost, failure = ~right & (blocked | revised.is_exhausted), Status.INFEASIBLE
        if self.tolerances.confidence is not None:
            # What is left to offer is the answer that the data alone allow.
            revised = tree.where(lost, revised.resign(), revised)
            lost, failure = margins.resigned & (lost | (ending & right)), Status.TOO_LITTLE_DATA
        again = ~right & ~lost
        state = state._replace(
            local=self.local.restart(state.local, again),
            attempts=tree.where(again, self._forgetting(state), state.attempts),
            margins=tree.where(again, revised, margins),
        )
        return state, status.first_of((lost, failure), (~again, verdict))

    def _sharp_values(
        self, problem: Approximation, x: PyTree, needed: Array | bool
    ) -> tuple[Array, Array]:
        sharp = dataclasses.replace(problem, widths=None)
        if needed is True:
            return sharp.mean(lambda f: f(x))
        unknown = Point.none(x, self.model.layout)[1:3]
        return when_any(jnp.asarray(needed), lambda: sharp.mean(lambda f: f(x)), unknown)

    def _step(
        self, state: RefinementState, count: Array, source: Source
    ) -> tuple[RefinementState, Array]:
        state = state._replace(
            attempts=state.attempts._replace(is_only=jnp.asarray(self._may_be_inexact))
        )
        attempts, last, x = state.attempts, self.schedule.last_stage, state.x
        goal = Goal() if state.sampling is None else state.sampling.goal(last)
        if self.tolerances.smoothing is not None:
            goal = goal._replace(smoothing=jnp.asarray(self.tolerances.smoothing, self.model.dtype))
        is_last, error = goal.final, None
        if state.sharpening is not None:
            noise = 0.0 if state.sampling is None else state.sampling.noise
            problem = self.approximation(state, source)
            kinks, error = sharpening.measure(state.sharpening, problem, x, state.facts, noise)
            state, seen = state._replace(sharpening=kinks), error.true
            goal = goal._replace(
                accuracy=jnp.maximum(error.accuracy, kinks.finest_gain),
                tolerable=error.wanted,
                saturates=kinks.has_kernel,
                final=goal.final & error.small & (kinks.caution <= 1),
            )

        problem = self.approximation(state, source)
        weighted = dataclasses.replace(problem, weight=attempts.weight)
        local, report = self.local.step(state.local, weighted, attempts.aimed(goal), count)
        report = report.scaled(attempts.unit)
        left, facts = report.gain + report.noise, report.facts
        if error is None:
            seen = self._sharp_values(problem, x, is_last)
        elif state.sharpening is not None:
            kinks, report, afresh = sharpening.advance(state.sharpening, error, report)
            local, left = self.local.restart(local, afresh), left + error.size
            facts = facts._replace(accuracy=facts.accuracy + error.wanted)
            state = state._replace(sharpening=kinks)
        state = state._replace(local=local, facts=facts, suboptimality=left)

        here = Point(x, *seen, facts.feasibility_tolerance)
        here = tree.where(is_last, here, Point.none(x, self.model.layout))
        final = report._replace(verdict=status.first_of((is_last, report.verdict)), facts=facts)
        state, verdict = self._attempt(state, here, final, count)
        if state.sampling is None:
            return state, verdict
        sampling, failed = state.sampling.after(state.x, report, last)
        if sampling.axis is not None:
            is_new, x = (sampling.stage == last) & ~is_last, state.x
            axis = when_any(
                is_new,
                lambda: interpreting.as_piece(lambda: self.rounding.axis_at(x, source)),
                sampling.axis,
            )
            sampling = sampling._replace(axis=axis)
        anew = self.init(sampling.start)._replace(
            sampling=Sampling.at(last, sampling.start, self.rounding.first_axis()),
            attempts=self._forgetting(state),
        )
        return tree.where(failed, anew, state._replace(sampling=sampling)), verdict

    def _attempt(
        self, state: RefinementState, here: Point, report: Report, count: Array
    ) -> tuple[RefinementState, Array]:
        layout = self.model.layout
        passed = state.attempts.passing(here, layout)

        no = jnp.asarray(False)
        # Two branches, or XLA would work out the decision again for every field of the state.
        attempts, restart, verdict = when_any(
            passed.needs_review(here, report, count == 0),
            lambda: passed.review(here, report, layout, count == 0),
            (passed, Restart(here.x, no, no, no), report.verdict),
        )

        def restarted() -> tuple[Any, Sharpening | None]:
            warm = self.local.restart(state.local._replace(x=restart.x), restart.warm)
            blank = self.init(restart.x)
            cold = tree.where(restart.blank, blank.local, self.local.afresh(warm, restart.x))
            # Wide rounding may be what stands in the way of feasibility.
            widening = restart.cold & (attempts.aim == Aim.OPTIMUM)
            return (
                tree.where(restart.cold, cold, warm),
                tree.where(widening, blank.sharpening, state.sharpening),
            )

        local, kinks = when_any(
            restart.warm | restart.cold, restarted, (state.local, state.sharpening)
        )
        return state._replace(local=local, sharpening=kinks, attempts=attempts), verdict

    def finish(self, state: RefinementState, source: Source) -> Claim:
        source = self.renewed(state, source) or source
        problem = self.approximation(state, source)
        found = claim.claim_at(self.local.answer(state.local), state, problem, self.tolerances)
        if not self._may_be_inexact:
            return found
        certifier = Certifier(self.model, self.tolerances, source.key)
        return fallback.or_restored_start(certifier, found, tree.max_abs(state.facts.sizes) > 0)
