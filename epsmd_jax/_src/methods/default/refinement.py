"""The default stepper: Newton steps on a smooth subproblem, which its transition refines.

A sampled problem is solved on a sample that grows once its own error exceeds what is left to gain
(retrospective approximation; Pasupathy, 2010). Kinks are smoothed, and the smoothing narrows by the
same rule. A smooth, exact problem is its own subproblem.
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
from epsmd_jax._src.methods.default.attempts import Attempts
from epsmd_jax._src.methods.default.choice import choose_step
from epsmd_jax._src.methods.default.sharpening import Sharpening
from epsmd_jax._src.methods.default.stages import Sampling
from epsmd_jax._src.methods.default.state import RefinementState
from epsmd_jax._src.methods.default.subproblems import Subproblems
from epsmd_jax._src.methods.default.transition import Event, Transition
from epsmd_jax._src.methods.local_step import Facts, Goal, Restart
from epsmd_jax._src.methods.projected import fallback
from epsmd_jax._src.methods.projected.certify import Certifier
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.run.stepper import Stepper
from epsmd_jax._src.sampling.approximation import Approximation
from epsmd_jax._src.sampling.margins import Margins
from epsmd_jax._src.sampling.schedule import Source
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.judge import Claim
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.status import Status
from epsmd_jax._src.verdict.tolerances import Tolerances


class RefinementStepper(Stepper):
    is_exact = True

    def __init__(self, model: Model, tolerances: Tolerances, method: Any) -> None:
        super().__init__(model, tolerances, method)
        # Built at once: on first use they could catch the tracers of an inner trace.
        self.problems = Subproblems(model, tolerances)
        self.schedule, self.rounding = self.problems.schedule, self.problems.rounding
        self.local = choose_step(self.schedule, self.rounding, tolerances, method)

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
            attempts=Attempts.start(x, layout)._replace(is_only=jnp.asarray(self._may_be_inexact)),
            sampling=Sampling.at(0, x, self.rounding.first_axis())
            if self.schedule.blocks
            else None,
            sharpening=Sharpening.start(x, self.rounding) if entries else None,
            margins=Margins.start(layout.size, dtype) if self._has_margins else None,
            suboptimality=jnp.full((), jnp.inf, dtype),
        )

    def resume(self, state: RefinementState, afresh: Array, key: Array) -> RefinementState:
        domain, best = self.model.domain, state.attempts.best
        x = moves.keep_inside(domain, state.x)
        afresh |= tree.max_abs(tree.sub(x, state.x)) > 0
        sampling = state.sampling and state.sampling._replace(
            stage=jnp.minimum(state.sampling.stage, self.schedule.last_stage)
        )
        state, blank = state._replace(sampling=sampling), self.init(x)
        # The functions may have changed since the best point was measured.
        source, kept = self.source(state, key, store=False), moves.keep_inside(domain, best.x)
        values = when_any(
            jnp.isfinite(best.objective),
            lambda: self.problems.unsmoothed(state, source, kept),
            Point.none(x, self.model.layout)[1:3],
        )
        best = Point(kept, *values, best.tolerance)
        renewed = state.attempts.forgetting(self.model.layout), blank.sharpening, blank.margins
        attempts, kinks, margins = tree.where(
            afresh, renewed, (state.attempts._replace(best=best), state.sharpening, state.margins)
        )
        local = self.local.resumed(state.local._replace(x=x), afresh)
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
        problem = self.problems.at(warm, self.source(warm, key, store=False))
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
        return self.problems.source(state, key, store)

    def renewed(self, state: RefinementState, source: Source) -> Source | None:
        if state.sampling is None or (axis := state.sampling.axis) is None:
            return None
        stored = when_any(
            jnp.any(axis != source.axis),
            lambda: self.source(state, source.key, source.stored is not None).stored,
            source.stored,
        )
        return source._replace(stored=stored, axis=axis)

    def stand_in(
        self, state: RefinementState, source: Source, widen: bool
    ) -> tuple[Approximation, Algebra | None]:
        problem = self.problems.at(state, source)
        if state.sharpening is not None:
            problem = sharpening.for_derivatives(state.sharpening, problem, state.x, widen)
        algebra = self.local.algebra if self.model.domain._is_separable else None
        return problem, None if isinstance(algebra, ByProducts) else algebra

    def step(
        self, state: RefinementState, count: Array, sample: Any
    ) -> tuple[RefinementState, Event]:
        fits_first = self.model.layout.num_eq > tree.size(state.x) and self._may_be_inexact
        with jax.default_matmul_precision("highest"):
            return (self._fit_or_step if fits_first else self._step)(state, count, sample)

    def _fit_or_step(
        self, state: RefinementState, count: Array, source: Source
    ) -> tuple[RefinementState, Event]:
        x, inexact = when_any(
            count == 0,
            lambda: fallback.closest_fit(self.model, state.x, source.key),
            (state.x, jnp.asarray(False)),
        )
        step = jax.jit(lambda: self._step(state, count, source))
        event = tree.zeros_of(step)[1].with_verdict(jnp.int32(Status.STALLED))
        event = event._replace(info=event.info._replace(point=Point.none(x, self.model.layout)))
        fitted = state._replace(local=state.local._replace(x=x)), event._replace(x=x)
        return when_any(~inexact, step, fitted)

    def _step(
        self, state: RefinementState, count: Array, source: Source
    ) -> tuple[RefinementState, Event]:
        attempts, start, layout = state.attempts, state.x, self.model.layout
        goal = Goal() if state.sampling is None else state.sampling.goal(self.schedule.last_stage)
        if self.tolerances.smoothing is not None:
            goal = goal._replace(smoothing=jnp.asarray(self.tolerances.smoothing, self.model.dtype))
        is_last, error = goal.final, None
        if state.sharpening is not None:
            noise = 0.0 if state.sampling is None else state.sampling.noise
            problem = self.problems.at(state, source)
            kinks, error = sharpening.measure(state.sharpening, problem, start, state.facts, noise)
            state, goal = state._replace(sharpening=kinks), kinks.aimed(goal, error)

        problem = dataclasses.replace(self.problems.at(state, source), weight=attempts.weight)
        local, info = self.local.step(state.local, problem, attempts.aimed(goal), count)
        info = info.scaled(attempts.unit)

        left, kinks = info.gain + info.noise, state.sharpening
        if kinks is not None and error is not None:
            kinks, info = sharpening.after_step(kinks, error, info, start)
            left += error.size
        if state.sampling is not None:
            info = info._replace(point=tree.where(is_last, info.point, Point.none(start, layout)))
        state = state._replace(
            local=local,
            facts=info.facts,
            attempts=attempts.passing(info.point, layout),
            sampling=state.sampling and state.sampling.after_step(info),
            sharpening=kinks,
            suboptimality=left,
        )
        return state, Event(info, error, start, count == 0, jnp.int32(Restart.NONE), local.x)

    def transition(
        self, state: RefinementState, event: Event, source: Source
    ) -> tuple[RefinementState, Array]:
        transition = Transition(self.problems, source)

        def answer() -> tuple[RefinementState, Array]:
            staged, answered = transition(state, event)
            # Apart, or XLA would work out the decision again for every field of the state.
            restart, x = jax.lax.optimization_barrier((answered.restart, answered.x))
            local = self.local.restarted(staged.local._replace(x=x), restart)
            return staged._replace(local=local), answered.info.verdict

        with jax.default_matmul_precision("highest"):
            return when_any(transition.is_due(state, event), answer, (state, event.info.verdict))

    def finish(self, state: RefinementState, source: Source) -> Claim:
        source = self.renewed(state, source) or source
        problem = self.problems.at(state, source)
        found = claim.claim_at(self.local.answer(state.local), state, problem, self.tolerances)
        if not self._may_be_inexact:
            return found
        certifier = Certifier(self.model, self.tolerances, source.key)
        return fallback.or_restored_start(certifier, found, tree.max_abs(state.facts.sizes) > 0)
