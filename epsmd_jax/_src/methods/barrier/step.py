"""One step: model the problem, solve the Newton system, search along it, and adapt."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Chart
from epsmd_jax._src.linear.algebra import Algebra, Functions, Operator, Slopes
from epsmd_jax._src.linear.by_products import ByProducts
from epsmd_jax._src.linear.curvature import hessian_product
from epsmd_jax._src.methods.barrier import path, predictor, reporting, rules, start, stopping
from epsmd_jax._src.methods.barrier.direction import NewtonSystem
from epsmd_jax._src.methods.barrier.geometry import Geometry
from epsmd_jax._src.methods.barrier.local_model import LocalModel
from epsmd_jax._src.methods.barrier.search import LineSearch, Trial
from epsmd_jax._src.methods.barrier.state import BarrierState
from epsmd_jax._src.methods.local_step import Goal, LocalStep, Report, Restart
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.approximation import Approximation, Evaluate
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.tolerances import Tolerances


def on_chart(chart: Chart, evaluate: Evaluate) -> Functions:
    """The problem in the chart's variables, with the domain's rows after its own."""

    def functions(point: Array) -> tuple[Array, Array]:
        objective, values = evaluate(chart.to_x(point))
        return objective, jnp.concatenate([values, chart.rows(point)])

    return functions


@dataclasses.dataclass(frozen=True)
class BarrierStep(LocalStep):
    model: Model
    tolerances: Tolerances
    chart: Chart
    algebra: Algebra
    has_kinks: bool

    def init(self, x: PyTree) -> BarrierState:
        return BarrierState.blank(x, Geometry(self.chart, self.model.layout))

    def restarted(self, state: BarrierState, level: Array) -> BarrierState:
        iterate, units = state.iterate, state.units
        forgotten = iterate.multipliers, iterate.bound_duals, units.first_scale
        multipliers, bound_duals, first_scale, last_shift, idle = jax.tree.map(
            lambda part: jnp.where(level >= Restart.COLD, 0, part),
            (*forgotten, state.trust.last_shift, state.progress.idle),
        )
        sizes = jnp.where(level >= Restart.BLANK, 0, units.sizes)
        return state._replace(
            started=state.started & (level == Restart.NONE),
            iterate=iterate._replace(multipliers=multipliers, bound_duals=bound_duals),
            units=units._replace(sizes=sizes, first_scale=first_scale),
            trust=state.trust._replace(last_shift=last_shift),
            progress=state.progress._replace(idle=idle),
        )

    def resumed(self, state: BarrierState, afresh: Array) -> BarrierState:
        point, room = state.iterate.point, state.iterate.slacks[self.model.layout.size :] / 2
        inside = self.chart.retract(self.chart.clip(point), room)
        outside = tree.max_abs((inside - point) / tree.nonzero(state.units.sizes))
        return state._replace(started=state.started & ~afresh & (outside <= 100 * tree.eps(point)))

    def warmed(
        self, state: BarrierState, earlier: BarrierState, problem: Approximation
    ) -> tuple[BarrierState, Array]:
        geometry = Geometry(self.chart, self.model.layout)
        point, multipliers = self.chart.from_x(state.x), earlier.iterate.multipliers

        def measure(evaluate: Evaluate) -> tuple[Array, Array]:
            (objective, values), pullback = jax.vjp(on_chart(self.chart, evaluate), point)
            return values, pullback((jnp.ones_like(objective), multipliers))[0]

        warm = start.warmed(geometry, state, earlier, point, *problem.mean(measure))
        return warm, warm.distance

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
                own, problem, state, point, jnp.maximum(state.units.sizes, jnp.abs(point))
            )
            here = dataclasses.replace(here, strength=state.strength)
            return NewtonSystem(here, state, self.has_kinks)

        return path.Path(geometry, state, on_chart(self.chart, problem.evaluate), system, unit)

    def answer(self, state: BarrierState) -> PyTree:
        lifted = self.model.domain._lift(state.x)
        return jax.tree.map(lambda x, off: jnp.where(x == 0, off, x), state.x, lifted)

    def step(
        self, state: BarrierState, problem: Approximation, goal: Goal, count: Array
    ) -> tuple[BarrierState, Report]:
        system, evaluate, error, measured = self._system(state, problem, goal)
        correction: Array | float = 0.0
        if system.here.geometry.has_gaps and not self.has_kinks:
            system, correction = predictor.predicted(system, goal)
        direction = system.direction(stopping.needs_kick(system), count, correction)
        noise = system.noise_gain(error)
        goal = goal._replace(accuracy=jnp.maximum(goal.accuracy, goal.noise_share * noise))
        outlook = stopping.assess(system, direction, goal, self.tolerances, self.model.domain)
        search = LineSearch.along(system, direction, outlook, goal)
        trial = search.run(evaluate)
        stepped, verdict = _advance(search, trial, goal)

        stands, retreated, failure = start.retreat(system, state)
        stepped = tree.where(stands, stepped, retreated)
        report = reporting.report(search, measured, stepped, stands, self.model.domain, goal)
        return stepped, report._replace(
            verdict=jnp.where(stands, verdict, failure),
            noise=tree.finite_or_zero(noise),
            struggling=~stands | (trial.share < 1),
        )

    def _system(
        self, state: BarrierState, problem: Approximation, goal: Goal
    ) -> tuple[NewtonSystem, Functions, Slopes | None, Slopes]:
        """The Newton system here, the functions that it models, its sampling error, and the slopes
        before any weight or margin."""
        geometry, fresh = Geometry(self.chart, self.model.layout), ~state.started
        _ = geometry.count  # Cached here, outside any branch.
        point, sizes = when_any(
            fresh, lambda: start.enter(geometry, state), (state.iterate.point, state.units.sizes)
        )
        here, error, measured = self._model(geometry, problem, state, point, sizes)
        # With no objective, this is Levenberg and Marquardt's step on the violation.
        here = dataclasses.replace(here, hessian=jnp.where(goal.has_objective, here.hessian, 0))
        # The branch gets a copy, so that none of its tracers is cached in `here`.
        state = when_any(
            fresh, lambda: start.begin(dataclasses.replace(here), state, goal.smoothing), state
        )
        here = dataclasses.replace(
            here,
            sizes=jnp.maximum(state.units.sizes, jnp.abs(point)),
            fallback=state.units.first_scale,
            strength=state.strength,
        )
        margins = self._margins(here)
        slopes = here.slopes._replace(values=here.slopes.values + margins)
        here = dataclasses.replace(here, slopes=slopes)

        def evaluate(z: Array) -> tuple[Array, Array]:
            objective, values = problem.mean(lambda functions: on_chart(self.chart, functions)(z))
            return objective, values + margins

        elasticity = jnp.where(goal.has_objective, state.trust.elasticity, 1)
        state = state._replace(
            trust=state.trust._replace(elasticity=elasticity),
            units=rules.next_units(state.units, here, goal.in_user_units),
        )
        return (
            NewtonSystem(here, state, self.has_kinks),
            evaluate,
            error,
            measured,
        )

    def _margins(self, here: LocalModel) -> Array:
        """Aiming inside an inequality by its rounding error leaves it satisfied as computed."""
        is_aimed = here.geometry.is_elastic & ~here.geometry.is_eq
        return jnp.where(is_aimed & jnp.isfinite(here.rounding), here.rounding, 0)

    def _model(
        self,
        geometry: Geometry,
        problem: Approximation,
        state: BarrierState,
        point: Array,
        sizes: Array,
    ) -> tuple[LocalModel, Slopes | None, Slopes]:
        def product(evaluate: Evaluate) -> Operator:
            def lagrangian(z: Array) -> Array:
                objective, values = on_chart(self.chart, evaluate)(z)
                return objective + tree.vdot(state.iterate.multipliers, values)

            least = jnp.zeros(geometry.num_bounds + geometry.is_eq.size, point.dtype)
            confine = functools.partial(geometry.confine, least=least)
            return hessian_product(
                lagrangian, point, self.model.has_forward_mode, tree.nonzero(sizes), confine
            )

        algebra = self.algebra
        measured, error = dataclasses.replace(problem, weight=None).mean_and_error(
            lambda f: self.algebra.slopes(on_chart(self.chart, f), point)
        )
        slopes, error = measured.weighted(problem.weight), error and error.weighted(problem.weight)
        if isinstance(algebra, ByProducts):
            algebra = dataclasses.replace(algebra, product=product(problem.rough.evaluate))
            hessian = algebra.hessian(algebra.product, point)
        else:
            hessian = problem.rough.mean(lambda f: algebra.hessian(product(f), point))
        fallback, unknown = tree.nonzero(state.units.first_scale), state.strength + jnp.inf
        return (
            LocalModel(algebra, geometry, point, slopes, hessian, sizes, fallback, unknown),
            error,
            measured,
        )


def _advance(search: LineSearch, trial: Trial, goal: Goal) -> tuple[BarrierState, Array]:
    """Each part of the state, by its own rule; and the verdict."""
    system, outlook = search.system, search.outlook
    geometry, units, iterate = system.here.geometry, system.state.units, search.iterate_at(trial)
    progress, verdict = stopping.review(system, outlook, search.direction, goal, search.fell(trial))
    # Sizes that hid a gain are replaced, and the run begins again.
    resized = units._replace(sizes=outlook.new_sizes, first_scale=jnp.zeros_like(outlook.gain))
    return BarrierState(
        x=geometry.chart.to_x(iterate.point),
        started=~outlook.resizing,
        distance=jnp.full_like(outlook.gain, start.RESTART_DISTANCE),
        iterate=iterate,
        previous=system.here.point,
        units=tree.where(outlook.resizing, resized, units),
        barrier=rules.next_barrier(search, goal),
        trust=rules.next_trust(search, trial),
        progress=progress,
        strength=outlook.strength,
        penalty=outlook.strength * tree.max_abs(1 / units.scales[: geometry.num_rows]),
    ), verdict
