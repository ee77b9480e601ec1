"""One step: model the problem, solve the Newton system, search along it, and adapt."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Chart
from epsmd_jax._src.linear.by_products import ByProducts
from epsmd_jax._src.linear.curvature import hessian_product, lagrangian
from epsmd_jax._src.linear.kkt_solver import Functions, KKTSolver, Operator, Slopes
from epsmd_jax._src.newton.approximation.sample_average import Approximation, Evaluate
from epsmd_jax._src.newton.barrier import (
    path,
    predictor,
    rules,
    start,
    step_info,
    stopping,
    variable_scaling,
)
from epsmd_jax._src.newton.barrier.direction import NewtonSystem
from epsmd_jax._src.newton.barrier.geometry import Geometry
from epsmd_jax._src.newton.barrier.local_model import LocalModel
from epsmd_jax._src.newton.barrier.search import LineSearch, Trial
from epsmd_jax._src.newton.barrier.state import BarrierState
from epsmd_jax._src.newton.local_step import Goal, LocalStep, Restart, StepInfo
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict import kkt
from epsmd_jax._src.verdict.tolerances import Tolerances


def on_chart(chart: Chart, evaluate: Evaluate) -> Functions:
    """The problem in the chart's variables, with the domain's constraints after its own."""

    def functions(point: Array) -> tuple[Array, Array]:
        objective, values = evaluate(chart.to_x(point))
        return objective, jnp.concatenate([values, chart.rows(point)])

    return functions


@dataclasses.dataclass(frozen=True)
class BarrierStep(LocalStep):
    model: Model
    tolerances: Tolerances
    chart: Chart
    kkt_solver: KKTSolver
    has_kinks: bool

    def init(self, x: PyTree) -> BarrierState:
        return BarrierState.blank(x, Geometry(self.chart, self.model.layout))

    def restarted(self, state: BarrierState, level: Array) -> BarrierState:
        iterate, scaling = state.iterate, state.scaling
        forgotten = iterate.multipliers, iterate.bound_duals, scaling.first_scale
        multipliers, bound_duals, first_scale, last_regularization, idle = jax.tree.map(
            lambda part: jnp.where(level >= Restart.COLD, 0, part),
            (*forgotten, state.trust.last_regularization, state.progress.idle),
        )
        renewed = variable_scaling.renewed(scaling.x_scales, iterate.point)
        x_scales = jnp.where(level >= Restart.COLD, renewed, scaling.x_scales)
        x_scales = jnp.where(level >= Restart.BLANK, 0, x_scales)
        return state._replace(
            started=state.started & (level == Restart.NONE),
            iterate=iterate._replace(multipliers=multipliers, bound_duals=bound_duals),
            scaling=scaling._replace(x_scales=x_scales, first_scale=first_scale),
            trust=state.trust._replace(last_regularization=last_regularization),
            progress=state.progress._replace(idle=idle),
        )

    def resumed(self, state: BarrierState, afresh: Array) -> BarrierState:
        point, room = state.iterate.point, state.iterate.slacks[self.model.layout.size :] / 2
        inside = self.chart.retract(self.chart.clip(point), room)
        outside = tree.max_abs((inside - point) / tree.nonzero(state.scaling.x_scales))
        return state._replace(started=state.started & ~afresh & (outside <= 100 * tree.eps(point)))

    def warmed(
        self, state: BarrierState, earlier: BarrierState, problem: Approximation
    ) -> tuple[BarrierState, Array]:
        geometry = Geometry(self.chart, self.model.layout)
        point, multipliers = self.chart.from_x(state.x), earlier.iterate.multipliers
        # Weights under which every constraint counts, active or not.
        evenly = earlier.scaling.first_scale / tree.nonzero(earlier.scaling.scales)

        def measure(evaluate: Evaluate) -> tuple[Array, ...]:
            (objective, values), pullback = jax.vjp(on_chart(self.chart, evaluate), point)
            one = jnp.ones_like(objective)
            return values, *pullback((one, multipliers)), *pullback((one, evenly))

        values, gradient, slopes = problem.mean(measure)
        warm = start.warmed(geometry, state, earlier, point, values, gradient)
        # A problem with kinks needs a first step with no scales, to measure their widths.
        cold = state if self.has_kinks else start.cold(state, earlier, point, jnp.abs(slopes))
        return tree.where(warm.distance < 1, warm, cold), warm.distance

    def path(self, state: BarrierState, problem: Approximation, unit: Array) -> path.Path:
        """Through a state that has converged. The steps saw the objective divided by `unit`."""
        geometry, iterate = Geometry(self.chart, self.model.layout), state.iterate
        duals = geometry.duals(iterate.bound_duals, iterate.multipliers)
        point = geometry.confine(iterate.point, state.barrier / tree.nonzero(duals) / 4)
        state = state._replace(
            iterate=iterate._replace(point=point), trust=tree.zeros_like(state.trust)
        )

        def system() -> NewtonSystem:
            own = Geometry(self.chart, self.model.layout)
            here, *_ = self._model(
                own, problem, state, point, jnp.maximum(state.scaling.x_scales, jnp.abs(point))
            )
            here = dataclasses.replace(here, penalty_parameter=state.penalty_parameter)
            return NewtonSystem(here, state, self.has_kinks)

        return path.Path(geometry, state, on_chart(self.chart, problem.evaluate), system, unit)

    def answer(self, state: BarrierState) -> PyTree:
        lifted = self.model.domain._lift(state.x)
        return jax.tree.map(lambda x, off: jnp.where(x == 0, off, x), state.x, lifted)

    def step(
        self, state: BarrierState, problem: Approximation, goal: Goal, count: Array
    ) -> tuple[BarrierState, StepInfo]:
        system, tolerance, evaluate, error, measured = self._system(state, problem, goal)
        correction: Array | float = 0.0
        if system.here.geometry.has_gaps and not self.has_kinks:
            system, correction = predictor.predicted(system, goal)
        direction = system.direction(stopping.needs_perturbation(system), count, correction)
        noise = system.noise_reduction(error)
        goal = goal._replace(accuracy=jnp.maximum(goal.accuracy, goal.noise_share * noise))
        prediction = stopping.predict(system, direction, goal, self.tolerances)
        accuracy = stopping.accuracy_of(system, prediction.penalty_parameter, goal)
        convergence = stopping.check(system, prediction, accuracy, tolerance, goal)
        search = LineSearch.along(system, direction, prediction, accuracy, convergence, goal)
        converged, new_x_scales = self._confirmed(search, goal)
        search = dataclasses.replace(search, convergence=convergence._replace(converged=converged))
        trial = search.run(evaluate)
        stepped, verdict = _advance(search, trial, goal, new_x_scales)

        stands, retreated, failure = start.retreat(system, state)
        stepped = tree.where(stands, stepped, retreated)
        info = step_info.of(search, measured, stepped, stands, self.model.domain, goal)
        return stepped, info._replace(
            verdict=jnp.where(stands, verdict, failure),
            noise=tree.finite_or_zero(noise),
            struggling=~stands | (trial.share < 1),
        )

    def _confirmed(self, search: LineSearch, goal: Goal) -> tuple[Array, Array]:
        """Whether the run has converged, by the user's own test if there is one; and new scales
        for x if these have hidden a reduction, or else zeros."""
        system, convergence, here = search.system, search.convergence, search.system.here
        unchanged, asked = jnp.zeros_like(here.x_scales), self.tolerances.optimality
        if asked is not None:
            optimal = stopping.stationarity(system, self.model.domain) <= goal.weight * asked
            optimal &= search.prediction.gap <= search.accuracy.noise
            return goal.final & convergence.feasible & optimal, unchanged

        def revised() -> Array:
            landing = here.geometry.onto_bounds(here.point, search.closing) - here.point
            multipliers = system.state.iterate.multipliers + search.direction.multiplier_moves
            return variable_scaling.revised(here, landing, multipliers, search.accuracy.allowed)

        x_scales = when_any(convergence.converged, revised, unchanged)
        return convergence.converged & (x_scales[0] == 0), x_scales

    def _system(
        self, state: BarrierState, problem: Approximation, goal: Goal
    ) -> tuple[NewtonSystem, Array, Functions, Slopes | None, Slopes]:
        """The Newton system here, each constraint's tolerance, the functions that the system
        models, its sampling error, and the slopes before any weight or back-off."""
        geometry, fresh = Geometry(self.chart, self.model.layout), ~state.started
        _ = geometry.count  # Cached here, outside any branch.
        last = state.iterate.point, state.scaling.x_scales
        point, x_scales = when_any(fresh, lambda: start.enter(geometry, state), last)
        here, error, measured = self._model(geometry, problem, state, point, x_scales)
        # With no objective, this is Levenberg and Marquardt's step on the violation.
        here = dataclasses.replace(here, hessian=jnp.where(goal.has_objective, here.hessian, 0))
        # The branch gets a copy, so that none of its tracers is cached in `here`.
        state = when_any(
            fresh, lambda: start.begin(dataclasses.replace(here), state, goal.smoothing), state
        )
        here = dataclasses.replace(
            here,
            x_scales=jnp.maximum(state.scaling.x_scales, jnp.abs(point)),
            fallback=state.scaling.first_scale,
            penalty_parameter=state.penalty_parameter,
        )
        asked = self.tolerances.feasibility
        tolerance = kkt.row_tolerance(here.constraint_norms, here.round_off, asked)
        shifts = _shifts(here, tolerance, goal)
        slopes = here.slopes._replace(values=here.slopes.values + shifts)
        here = dataclasses.replace(here, slopes=slopes)

        def evaluate(z: Array) -> tuple[Array, Array]:
            objective, values = problem.mean(lambda functions: on_chart(self.chart, functions)(z))
            return objective, values + shifts

        # The slack reset. Without it, pooling problems from zeros more often end with no flow.
        slacks = geometry.tighten(slopes.values, state.iterate.slacks)
        elasticity = jnp.where(goal.has_objective, state.trust.elasticity, 1)
        state = state._replace(
            iterate=state.iterate._replace(slacks=slacks),
            trust=state.trust._replace(elasticity=elasticity),
            scaling=rules.next_scaling(state.scaling, here, goal.in_user_units),
        )
        is_relaxed = self.tolerances.smoothing is None and goal.has_objective
        system = NewtonSystem(here, state, self.has_kinks, is_relaxed)
        return system, tolerance, evaluate, error, measured

    def _model(
        self,
        geometry: Geometry,
        problem: Approximation,
        state: BarrierState,
        point: Array,
        x_scales: Array,
    ) -> tuple[LocalModel, Slopes | None, Slopes]:
        def product(evaluate: Evaluate) -> Operator:
            function = lagrangian(on_chart(self.chart, evaluate), state.iterate.multipliers)
            least = jnp.zeros(geometry.num_bounds + geometry.is_eq.size, point.dtype)
            confine = functools.partial(geometry.confine, least=least)
            return hessian_product(
                function, point, self.model.has_forward_mode, tree.nonzero(x_scales), confine
            )

        kkt_solver = self.kkt_solver
        measured, error = dataclasses.replace(problem, weight=None).mean_and_error(
            lambda f: self.kkt_solver.slopes(on_chart(self.chart, f), point)
        )
        slopes, error = measured.weighted(problem.weight), error and error.weighted(problem.weight)
        if isinstance(kkt_solver, ByProducts):
            kkt_solver = dataclasses.replace(kkt_solver, product=product(problem.rough.evaluate))
            hessian = kkt_solver.hessian(kkt_solver.product, point)
        else:
            hessian = problem.rough.mean(lambda f: kkt_solver.hessian(product(f), point))
        fallback = tree.nonzero(state.scaling.first_scale)
        unknown = state.penalty_parameter + jnp.inf
        here = LocalModel(kkt_solver, geometry, point, slopes, hessian, x_scales, fallback, unknown)
        return here, error, measured


def _shifts(here: LocalModel, tolerance: Array, goal: Goal) -> Array:
    """Aiming inside an inequality by its round-off error leaves it satisfied as computed.

    A run that had to start again leaves alone an equality that is met. One with no gradient there,
    such as a squared residual, would need an endless multiplier to be met more closely.
    """
    geometry, values = here.geometry, here.slopes.values
    met = (jnp.abs(values) <= tolerance / 2) & (goal.least_penalty > 0)
    shifts = jnp.where(geometry.is_eq, jnp.where(met, -values, 0), here.round_off)
    return jnp.where(geometry.is_elastic, tree.finite_or_zero(shifts), 0)


def _advance(
    search: LineSearch, trial: Trial, goal: Goal, new_x_scales: Array
) -> tuple[BarrierState, Array]:
    """Each part of the state, by its own rule; and the verdict."""
    system, iterate, left = search.system, search.iterate_at(trial), search.prediction.left
    geometry, scaling = system.here.geometry, system.state.scaling
    progress, verdict = stopping.review(
        system, search.convergence, left, goal, search.fell(trial), search.direction.perturbing
    )
    # With new scales the run begins again.
    resized = scaling._replace(x_scales=new_x_scales, first_scale=jnp.zeros_like(left))
    rescaling, penalty_parameter = new_x_scales[0] > 0, search.prediction.penalty_parameter
    return BarrierState(
        x=geometry.chart.to_x(iterate.point),
        started=~rescaling,
        distance=jnp.full_like(left, start.RESTART_DISTANCE),
        iterate=iterate,
        previous=system.here.point,
        scaling=tree.where(rescaling, resized, scaling),
        barrier=rules.next_barrier(search, goal),
        trust=rules.next_trust(search, trial),
        progress=progress,
        penalty_parameter=penalty_parameter,
        penalty=penalty_parameter * tree.max_abs(1 / scaling.scales[: geometry.num_constraints]),
    ), verdict
