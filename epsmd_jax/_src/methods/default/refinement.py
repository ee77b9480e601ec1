"""The default stepper: a Newton step on a stand-in for the problem, which it refines as it goes.

A sampled problem is solved on a sample that grows once its own error exceeds what is left to gain
(retrospective approximation; Pasupathy, 2010). Kinks are rounded, and sharpened by the same rule. A
smooth, exact problem is its own stand-in.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import moves
from epsmd_jax._src.linear.algebra import Algebra
from epsmd_jax._src.linear.sparse import Sparse
from epsmd_jax._src.methods.default import sharpening
from epsmd_jax._src.methods.default.choice import choose_step, count_sites
from epsmd_jax._src.methods.default.sharpening import Sharpening
from epsmd_jax._src.methods.local_step import Goal, Report
from epsmd_jax._src.methods.projected import fallback
from epsmd_jax._src.methods.projected.certify import Certifier
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.run.stepper import Stepper
from epsmd_jax._src.sampling.approximation import Approximation, Evaluate
from epsmd_jax._src.sampling.holdout import Holdout
from epsmd_jax._src.sampling.margins import Margins
from epsmd_jax._src.sampling.schedule import GROWTH, Schedule, Source
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict import kkt, status
from epsmd_jax._src.verdict.status import Status
from epsmd_jax._src.verdict.tolerances import Tolerances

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
    """

    stage: Array
    age: Array
    thorough: Array
    noise: Array
    start: PyTree


class RefinementState(NamedTuple):
    """Attributes:
    suboptimality: The last estimate of what is left to gain; zero before the first.
    gradient_limit: The largest `stationarity` that agrees with that estimate.
    resumed: Whether the problem may have changed since the last step.
    """

    local: Any
    sampling: Sampling | None
    sharpening: Sharpening | None
    margins: Margins | None
    suboptimality: Array
    gradient_limit: Array
    resumed: Array

    @property
    def x(self) -> PyTree:
        return self.local.x

    @property
    def penalty(self) -> Array:
        return self.local.penalty


class RefinementStepper(Stepper):
    is_exact = True

    def __init__(self, model: Model, tolerances: Tolerances, method: Any) -> None:
        super().__init__(model, tolerances, method)
        # Built at once: on first use they could catch the tracers of an inner trace.
        self.schedule = Schedule.of(self.model, self.model.example, self.tolerances.draws)
        self.num_sites = count_sites(self.schedule)
        self.local = choose_step(self.schedule, self.num_sites, self.tolerances, self.method)

    @property
    def _has_margins(self) -> bool:
        return self.tolerances.confidence is not None or (
            self.model.has_counts and self.model.layout.size > 0
        )

    @property
    def _may_be_inexact(self) -> bool:
        return not isinstance(self.local.algebra, Sparse) and fallback.applies_to(self.model)

    def init(self, x: PyTree) -> RefinementState:
        zero, count, no = jnp.zeros((), self.model.dtype), jnp.int32(0), jnp.asarray(False)
        return RefinementState(
            local=self.local.init(x),
            sampling=Sampling(count, count, no, zero, x) if self.schedule.blocks else None,
            sharpening=Sharpening.start(self.num_sites, zero.dtype) if self.num_sites else None,
            margins=Margins.start(self.model.layout.size, zero.dtype)
            if self._has_margins
            else None,
            suboptimality=zero,
            gradient_limit=zero,
            resumed=no,
        )

    def resume(self, state: RefinementState, afresh: Array) -> RefinementState:
        x = moves.keep_inside(self.model.domain, state.x)
        afresh |= tree.max_abs(tree.sub(x, state.x)) > 0
        sampling = state.sampling and state.sampling._replace(
            stage=jnp.minimum(state.sampling.stage, self.schedule.last_stage)
        )
        return state._replace(
            local=self.local.restart(state.local._replace(x=x), afresh),
            sampling=sampling,
            sharpening=tree.where(afresh, tree.zeros_like(state.sharpening), state.sharpening),
            margins=tree.where(afresh, tree.zeros_like(state.margins), state.margins),
            resumed=jnp.asarray(True),
        )

    def source(self, state: RefinementState, key: Array, store: bool) -> Source:
        anchor = state.sampling and moves.nudge(self.model.domain, state.sampling.start)
        return self.schedule.source(key, anchor, store)

    def approximation(self, state: RefinementState, source: Source) -> Approximation:
        stage = rough = jnp.int32(0)
        if state.sampling is not None:
            # Near a kink only a few draws have curvature, so a smaller sample would miss it.
            whole = state.sampling.thorough | (self.num_sites > 0)
            stage = state.sampling.stage
            rough = jnp.where(
                whole, stage, jnp.maximum(stage - 1 - self.schedule.ends_on_all_rows, 0)
            )
        widths, margins = (
            state.sharpening and state.sharpening.widths,
            state.margins and state.margins.offsets,
        )
        return Approximation(self.schedule, source, stage, rough, widths, margins)

    def stand_in(
        self, state: RefinementState, source: Source, widen: bool
    ) -> tuple[Approximation, Algebra | None]:
        problem = self.approximation(state, source)
        if state.sharpening is not None:
            problem = sharpening.for_derivatives(state.sharpening, problem, state.x, widen)
        return problem, self.local.algebra if self.model.domain._is_separable else None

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

    def _true_values(self, state: RefinementState, problem: Approximation) -> Array:
        _, values = problem.true.mean(lambda f: f(state.x))
        if self.tolerances.confidence is None:
            return values
        holdout = Holdout(
            self.model, self.tolerances.confidence, problem.source.key, self.tolerances.draws
        )
        return holdout.upper_bounds(state.x, values)

    def _calibrate(
        self, state: RefinementState, verdict: Array, source: Source
    ) -> tuple[RefinementState, Array]:
        """A run that would end goes on with new margins, until the true constraints just hold."""
        margins, facts = state.margins, self.local.facts(state.local)
        assert margins is not None
        ending = (verdict == Status.CONVERGED) | (verdict == Status.STALLED)

        def review() -> tuple[Margins, Array]:
            problem = self.approximation(state, source)
            true, (_, assumed) = (
                self._true_values(state, problem),
                problem.mean(lambda f: f(state.x)),
            )
            return margins.review(
                self.model.layout, true, assumed, facts.multipliers > 0, facts.feasibility_tolerance
            )

        revised, right = when_any(ending, review, (margins, jnp.asarray(True)))
        again = ~right & ~revised.is_exhausted
        lost = (~right & ~again) | ((verdict == Status.INFEASIBLE) & (margins.rounds > 0))
        failure = (
            Status.INFEASIBLE if self.tolerances.confidence is None else Status.TOO_LITTLE_DATA
        )
        state = state._replace(
            local=self.local.restart(state.local, again),
            margins=tree.where(again, revised, margins),
        )
        return state, status.first_of((lost, failure), (~again, verdict))

    def _step(
        self, state: RefinementState, count: Array, source: Source
    ) -> tuple[RefinementState, Array]:
        goal, error = Goal(), None
        noise: Array | float = 0.0
        if state.sampling is not None:
            is_last = state.sampling.stage == self.schedule.last_stage
            noise = state.sampling.noise
            goal = Goal(
                0.0, jnp.where(is_last, _LAST_SHARE, _EARLY_SHARE).astype(self.model.dtype), is_last
            )
        if state.sharpening is not None:
            facts = self.local.facts(state.local)
            kinks, error = sharpening.measure(
                state.sharpening, self.approximation(state, source), state.x, facts, noise
            )
            state = state._replace(sharpening=kinks)
            goal = goal._replace(
                accuracy=error.accuracy, final=goal.final & error.small & (kinks.caution <= 1)
            )

        local, report = self.local.step(state.local, self.approximation(state, source), goal, count)
        left = report.gain + report.noise + (0 if error is None else error.size)
        state = state._replace(
            local=local,
            suboptimality=left,
            gradient_limit=report.gradient_limit,
            resumed=jnp.asarray(False),
        )
        if error is not None and state.sharpening is not None:
            kinks, report, afresh = sharpening.advance(state.sharpening, error, report)
            state = state._replace(local=self.local.restart(local, afresh), sharpening=kinks)
        return (state, report.verdict) if state.sampling is None else self._grow(state, report)

    def _grow(self, state: RefinementState, report: Report) -> tuple[RefinementState, Array]:
        """A small sample may be infeasible or unbounded by chance; the run then starts again on the
        largest, which alone gives a verdict."""
        sampling, last = state.sampling, self.schedule.last_stage
        assert sampling is not None
        early = sampling.stage < last
        far = tree.max_abs(state.x) > _RUNAWAY * jnp.maximum(tree.max_abs(sampling.start), 1)
        stalled = report.verdict == Status.STALLED
        failed = early & (far | ((report.verdict != Status.RUNNING) & ~stalled))
        growing = early & (report.settled | stalled | (sampling.age >= _MOST_STEPS_IN_A_STAGE))
        sampling = Sampling(
            stage=sampling.stage + growing,
            age=jnp.where(growing, 0, sampling.age + 1),
            thorough=~growing
            & (
                sampling.thorough
                | report.struggling
                | (sampling.age >= _MOST_STEPS_IN_A_STAGE // 10)
            ),
            noise=report.noise / jnp.where(growing, GROWTH, 1).astype(report.noise.dtype),
            start=sampling.start,
        )
        anew = self.init(sampling.start)
        assert anew.sampling is not None
        anew = anew._replace(sampling=anew.sampling._replace(stage=jnp.int32(last)))
        verdict = jnp.where(early, jnp.int32(Status.RUNNING), report.verdict)
        return tree.where(failed, anew, state._replace(sampling=sampling)), verdict

    def finish(self, state: RefinementState, source: Source) -> kkt.Certificate:
        model, x = self.model, self.local.answer(state.local)
        problem, facts = self.approximation(state, source), self.local.facts(state.local)
        draws = self.schedule.draws_at(problem.stage)
        if self.schedule.ends_on_all_rows:
            problem = dataclasses.replace(
                problem, schedule=dataclasses.replace(self.schedule, blocks=())
            )

        def measure(evaluate: Evaluate) -> tuple[Array, Array, PyTree]:
            (objective, values), pullback = jax.vjp(evaluate, x)
            return objective, values, pullback((jnp.ones_like(objective), facts.multipliers))[0]

        objective, values, gradient = problem.mean(measure)
        if self.num_sites or self.model.has_counts or self._has_margins:
            objective, values = problem.true.mean(lambda f: f(x))
        unproven = jnp.asarray(False)
        if self.tolerances.confidence is not None:
            bounds = self._true_values(state, problem)
            unproven = ~jnp.all(model.layout.is_eq | (bounds <= facts.feasibility_tolerance))
            draws *= 2 if "ineq" in model.expectations else 1
        residual, asked = kkt.stationarity_at(model.domain, x, gradient), self.tolerances
        # A verdict from before a resume may be about other `args` or tolerances.
        limit = state.gradient_limit if asked.optimality is None else asked.optimality
        tolerance = facts.feasibility_tolerance
        found = kkt.Certificate(
            x,
            objective,
            values,
            facts.multipliers,
            residual,
            tolerance if asked.feasibility is None else jnp.full_like(tolerance, asked.feasibility),
            stationary=~state.resumed | (residual <= limit),
            suboptimality=jnp.where(
                state.suboptimality > 0,
                state.suboptimality,
                jnp.where(state.gradient_limit > 0, 0, jnp.inf),
            ),
            draws=draws,
            unproven=unproven,
        )
        if not self._may_be_inexact:
            return found
        has_stepped = state.gradient_limit != 0
        return fallback.or_restored_start(Certifier(model, asked, source.key), found, has_stepped)
