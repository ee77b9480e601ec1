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

from epsmd_jax._src.core.status import Status
from epsmd_jax._src.domains import moves
from epsmd_jax._src.feasibility import fallback
from epsmd_jax._src.feasibility.back_off import BackOff
from epsmd_jax._src.feasibility.certify import Certifier
from epsmd_jax._src.linear.by_products import ByProducts
from epsmd_jax._src.linear.kkt_solver import KKTSolver
from epsmd_jax._src.linear.sparse import Sparse
from epsmd_jax._src.newton import candidate
from epsmd_jax._src.newton.approximation.sample_average import Approximation
from epsmd_jax._src.newton.barrier.path import Path
from epsmd_jax._src.newton.barrier.step import BarrierStep
from epsmd_jax._src.newton.choice import choose_step
from epsmd_jax._src.newton.continuation import kink_continuation
from epsmd_jax._src.newton.continuation.kink_continuation import KinkContinuation
from epsmd_jax._src.newton.continuation.restoration_phase import Phase, RestorationPhase
from epsmd_jax._src.newton.continuation.stages import Sampling
from epsmd_jax._src.newton.local_step import Goal, PointInfo, Restart
from epsmd_jax._src.newton.state import RefinementState
from epsmd_jax._src.newton.subproblems import Subproblems
from epsmd_jax._src.newton.transition import Event, Transition
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.schedule import Source
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.tolerances import Tolerances


class NewtonStepper:
    """Like a `Stepper`, but its steps share one sample, and end on a test of their own.

    The sample's `Source` is part of the stage. It travels beside the state, since it is large and
    can be drawn again.
    """

    def __init__(self, model: Model, tolerances: Tolerances, method: Any) -> None:
        self.model, self.tolerances = model, tolerances
        # Built at once: on first use they could catch the tracers of an inner trace.
        self.problems = Subproblems(model, tolerances)
        self.schedule, self.smoothed = self.problems.schedule, self.problems.smoothed
        self.local = choose_step(self.schedule, self.smoothed, tolerances, method)
        if not isinstance(self.local, BarrierStep):
            tolerances.refuse_smoothing()

    @property
    def _has_back_off(self) -> bool:
        return self.tolerances.confidence is not None or (
            (self.model.has_counts or self.smoothed.has_random_jumps) and self.model.layout.size > 0
        )

    @property
    def _may_be_inexact(self) -> bool:
        return not isinstance(self.local.kkt_solver, Sparse) and fallback.applies_to(self.model)

    def init(self, x: PyTree) -> RefinementState:
        layout, dtype, entries = self.model.layout, self.model.dtype, self.smoothed.size
        restoration = RestorationPhase.start(x, layout)
        if not (entries or self.schedule.blocks or self._has_back_off):
            # The first step may move off a bound, and no run may end worse than its own start.
            start = Point(x, *self.model.evaluate(x, {}), restoration.best.tolerance)
            restoration = restoration._replace(best=start)
        return RefinementState(
            local=self.local.init(x),
            point_info=PointInfo.unknown(x, layout.size),
            restoration=restoration._replace(is_only=jnp.asarray(self._may_be_inexact)),
            sampling=Sampling.at(0, x, self.smoothed.first_axis())
            if self.schedule.blocks
            else None,
            kink_continuation=KinkContinuation.start(x, self.smoothed) if entries else None,
            back_off=BackOff.start(layout.size, dtype) if self._has_back_off else None,
            suboptimality=jnp.full((), jnp.inf, dtype),
        )

    def resumed(self, state: RefinementState, afresh: Array, key: Array) -> RefinementState:
        domain, best = self.model.domain, state.restoration.best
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
        restoration = state.restoration.forgetting(self.model.layout)
        renewed = restoration, blank.kink_continuation, blank.back_off
        going_on = state.restoration._replace(best=best), state.kink_continuation, state.back_off
        restoration, kinks, back_off = tree.where(afresh, renewed, going_on)
        local = self.local.resumed(state.local._replace(x=x), afresh)
        return state._replace(
            local=local, restoration=restoration, kink_continuation=kinks, back_off=back_off
        )

    def warmed(
        self, state: RefinementState, earlier: RefinementState, key: Array
    ) -> RefinementState:
        """A first `state`, with what still holds of the last one of a run on a like problem."""
        warm = state._replace(
            restoration=state.restoration._replace(unit=earlier.restoration.unit),
            sampling=earlier.sampling
            and earlier.sampling._replace(start=state.x, age=jnp.int32(0)),
            kink_continuation=earlier.kink_continuation,
            back_off=earlier.back_off and earlier.back_off.carried_over(),
            point_info=earlier.point_info,
        )
        problem = self.problems.at(warm, self.source(warm, key, store=False))
        weighted = dataclasses.replace(problem, weight=warm.restoration.weight)
        local, distance = self.local.warmed(state.local, earlier.local, weighted)
        kinks = warm.kink_continuation and warm.kink_continuation.widened(distance)
        chosen = tree.where(distance < 1, warm._replace(kink_continuation=kinks), state)
        return chosen._replace(local=local)

    def central_path(self, state: RefinementState, source: Source) -> Path | None:
        if not isinstance(self.local, BarrierStep):
            return None
        problem, _ = self.approximation(state, source, widen=bool(self.model.expectations))
        weighted = dataclasses.replace(problem, weight=1 / state.restoration.unit)
        return self.local.path(state.local, weighted, state.restoration.unit)

    def source(self, state: RefinementState, key: Array, store: bool) -> Source:
        """`store` says that many steps follow."""
        return self.problems.source(state, key, store)

    def approximation(
        self, state: RefinementState, source: Source, widen: bool
    ) -> tuple[Approximation, KKTSolver | None]:
        """The smooth problem whose KKT conditions the answer meets, and any factorisation of it in
        x itself. `widen` asks for the population's curvature at a kink."""
        problem = self.problems.at(state, source)
        if state.kink_continuation is not None:
            problem = kink_continuation.for_derivatives(
                state.kink_continuation, problem, state.x, widen
            )
        kkt_solver = self.local.kkt_solver if self.model.domain._is_separable else None
        return problem, None if isinstance(kkt_solver, ByProducts) else kkt_solver

    def step(
        self, state: RefinementState, count: Array, source: Source
    ) -> tuple[RefinementState, Event]:
        fits_first = self.model.layout.num_eq > tree.size(state.x) and self._may_be_inexact
        with jax.default_matmul_precision("highest"):
            return (self._fit_or_step if fits_first else self._step)(state, count, source)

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
        last = state.restoration._replace(phase=jnp.int32(Phase.LEAST_VIOLATION))
        fitted = (
            state._replace(local=state.local._replace(x=x), restoration=last),
            event._replace(x=x),
        )
        return when_any(~inexact, step, fitted)

    def _step(
        self, state: RefinementState, count: Array, source: Source
    ) -> tuple[RefinementState, Event]:
        restoration, start, layout = state.restoration, state.x, self.model.layout
        goal = Goal() if state.sampling is None else state.sampling.goal(self.schedule.last_stage)
        if self.tolerances.smoothing is not None:
            goal = goal._replace(smoothing=jnp.asarray(self.tolerances.smoothing, self.model.dtype))
        is_last, error, kinks = goal.final, None, state.kink_continuation
        if state.kink_continuation is not None:
            noise = 0.0 if state.sampling is None else state.sampling.noise
            problem = self.problems.at(state, source)
            kinks, error = kink_continuation.measure(
                state.kink_continuation, problem, start, state.point_info, noise
            )
            state, goal = state._replace(kink_continuation=kinks), kinks.aimed(goal, error)

        problem = dataclasses.replace(self.problems.at(state, source), weight=restoration.weight)
        local, info = self.local.step(state.local, problem, restoration.aimed(goal), count)
        info = info.scaled(restoration.unit)

        left = info.reduction + info.noise
        if kinks is not None and error is not None:
            kinks, info = kink_continuation.after_step(kinks, error, info, start)
            left += error.size
        if state.sampling is not None:
            info = info._replace(point=tree.where(is_last, info.point, Point.none(start, layout)))
        state = state._replace(
            local=local,
            point_info=info.point_info,
            restoration=restoration.passing(info.point, layout, count == 0),
            sampling=state.sampling and state.sampling.after_step(info),
            kink_continuation=kinks,
            suboptimality=left,
        )
        return state, Event(info, error, count == 0, jnp.int32(Restart.NONE), local.x)

    def transition(
        self, state: RefinementState, event: Event, source: Source
    ) -> tuple[RefinementState, Array, Source]:
        state, verdict = self.answer(state, event, source)
        return state, verdict, self.problems.redrawn(state, source)

    def answer(
        self, state: RefinementState, event: Event, source: Source
    ) -> tuple[RefinementState, Array]:
        transition = Transition(self.problems, source)

        def restaged() -> tuple[RefinementState, Array]:
            staged, answered = transition(state, event)
            local = self.local.restarted(staged.local._replace(x=answered.x), answered.restart)
            return staged._replace(local=local), answered.info.verdict

        with jax.default_matmul_precision("highest"):
            return when_any(transition.is_due(state, event), restaged, (state, event.info.verdict))

    def finish(self, state: RefinementState, source: Source) -> Candidate:
        problem = self.problems.at(state, source)
        found = candidate.candidate_at(
            self.local.answer(state.local), state, problem, self.tolerances
        )
        if not self._may_be_inexact:
            return found
        certifier = Certifier(self.model, self.tolerances, source.key)
        return fallback.or_restored_start(
            certifier, found, tree.max_abs(state.point_info.x_scales) > 0
        )
