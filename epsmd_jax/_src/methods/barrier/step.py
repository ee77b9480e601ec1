"""One step: model the problem, solve the Newton system, search along it, and adapt."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Chart
from epsmd_jax._src.linear.algebra import Algebra, Functions, Slopes
from epsmd_jax._src.linear.curvature import hessian_product
from epsmd_jax._src.methods.barrier import rules, sizing, stopping
from epsmd_jax._src.methods.barrier.direction import NewtonSystem
from epsmd_jax._src.methods.barrier.geometry import Geometry
from epsmd_jax._src.methods.barrier.local_model import LocalModel
from epsmd_jax._src.methods.barrier.search import LineSearch, Trial
from epsmd_jax._src.methods.barrier.state import InteriorState
from epsmd_jax._src.methods.local_step import Facts, Goal, LocalStep, Report
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.approximation import Approximation, Evaluate
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict import kkt, status
from epsmd_jax._src.verdict.status import Status
from epsmd_jax._src.verdict.tolerances import Tolerances

# The first gaps, as shares of their lengths, and the first barrier, as a share of the force. A run
# that goes on from an answer starts far closer to the bounds.
_FIRST_GAP = 0.03
_FIRST_BARRIER = 0.05
_WARM = 1e-3
_NO_GAP = 1e-6
_FIRST_STRENGTH = 1.0
_FIRST_ELASTICITY = 0.01
_FIRST_DAMPING = 0.1
_GRADIENT_SLACK = 30.0
_NUDGE = 1e-4
_SHORT_STEP, _LONG_STEP = 3e-3, 3e-2
# A multiplier stays within this factor of the barrier's own, μ over the gap.
_DUAL_SPREAD = 1e8


def on_chart(chart: Chart, evaluate: Evaluate) -> Functions:
    """The problem in the chart's variables, with the domain's rows after its own."""

    def functions(point: Array) -> tuple[Array, Array]:
        objective, values = evaluate(chart.to_x(point))
        return objective, jnp.concatenate([values, chart.rows(point)])

    return functions


@dataclasses.dataclass(frozen=True)
class InteriorStep(LocalStep):
    model: Model
    tolerances: Tolerances
    chart: Chart
    algebra: Algebra
    has_kinks: bool

    def _geometry(self) -> Geometry:
        return Geometry(self.chart, self.model.layout)

    def init(self, x: PyTree) -> InteriorState:
        return InteriorState.blank(x, self._geometry())

    def restart(self, state: InteriorState, needed: Array) -> InteriorState:
        moved = tree.max_abs(
            (
                self.chart.retract(
                    self.chart.clip(state.point), state.slacks[self.model.layout.size :] / 2
                )
                - state.point
            )
            / tree.nonzero(state.sizes)
        )
        needed |= moved > 100 * tree.eps(moved)
        return state._replace(barrier=jnp.where(needed, 0, state.barrier))

    def facts(self, state: InteriorState) -> Facts:
        rows = self.model.layout.size
        # Of a gap and its multiplier, one would be zero without the barrier.
        active = (
            state.multipliers * state.scales**2 > state.slacks * state.first_scale / self.chart.size
        )
        multipliers = jnp.where(self._geometry().is_eq | active, state.multipliers, 0)
        return Facts(multipliers[:rows], state.tolerance[:rows])

    def answer(self, state: InteriorState) -> PyTree:
        return self.model.domain._lift(state.x)

    def step(
        self, state: InteriorState, problem: Approximation, goal: Goal, count: Array
    ) -> tuple[InteriorState, Report]:
        geometry, fresh, before = self._geometry(), state.barrier == 0, state
        _ = geometry.count  # Cached here, outside any branch.
        point, sizes = when_any(
            fresh, lambda: self._enter(geometry, state), (state.point, state.sizes)
        )
        here, error = self._model(geometry, problem, state, point, sizes)
        # The branch gets a copy, so that none of its tracers is cached in `here`.
        state = when_any(fresh, lambda: _begin(dataclasses.replace(here), state), state)
        here = dataclasses.replace(
            here,
            sizes=jnp.maximum(state.sizes, jnp.abs(point)),
            fallback=state.first_scale,
            strength=state.strength,
        )
        # Aiming inside each inequality by its rounding error leaves it satisfied as computed.
        margins = jnp.where(
            geometry.is_elastic & ~geometry.is_eq, tree.finite_or_zero(here.rounding), 0
        )
        here = dataclasses.replace(
            here, slopes=here.slopes._replace(values=here.slopes.values + margins)
        )
        state = self._rescale(here, state)

        def evaluate(z: Array) -> tuple[Array, Array]:
            objective, values = problem.mean(lambda functions: on_chart(self.chart, functions)(z))
            return objective, values + margins

        system = NewtonSystem(here, state, self.has_kinks)
        kicking = (
            (system.is_concave | here.is_flat)
            & (state.length < _SHORT_STEP)
            & (state.kicks < stopping.MOST_KICKS)
        )
        direction = system.direction(kicking, count)
        noise = _noise_gain(system, error)
        goal = goal._replace(accuracy=jnp.maximum(goal.accuracy, goal.noise_share * noise))
        outlook = stopping.assess(system, direction, goal, kicking, self._meets_tolerance(system))
        search = LineSearch.along(system, direction, outlook)
        trial = search.run(evaluate)
        stepped, verdict = self._advance(search, trial, goal, kicking)

        proceeding, retreated, failure = self._retreat(system, before)
        report = Report(
            verdict=jnp.where(proceeding, verdict, failure),
            settled=proceeding & outlook.settled,
            gain=jnp.where(proceeding, outlook.gain + outlook.gap, jnp.inf),
            value=here.value + jnp.abs(here.slopes.objective),
            noise=tree.finite_or_zero(noise),
            gradient_limit=_GRADIENT_SLACK
            * jnp.sqrt(
                (outlook.gain + outlook.gap + outlook.target)
                * tree.max_abs(here.curvature + system.metric)
            ),
            struggling=~proceeding | (trial.share < 1),
        )
        return tree.where(proceeding, stepped, retreated), report

    def _retreat(
        self, system: NewtonSystem, before: InteriorState
    ) -> tuple[Array, InteriorState, Array]:
        """Whether the step stands; and if not, the state and the verdict in its place.

        A point with no derivative is backed away from. One on a bound only served to find sizes.
        """
        here, state, rows, fresh = system.here, system.state, self.model.layout, before.barrier == 0
        objective, values = here.slopes.objective, here.slopes.values
        sound = tree.all_finite((objective, here.scale, here.units))
        room = system.gaps / here.geometry.lengths(state.sizes, state.scales)
        on_bound = jnp.any(here.geometry.exists & (room <= _NO_GAP))
        waiting = fresh & on_bound & (before.sizes[0] == 0)
        retreated = before._replace(
            point=state.previous,
            previous=state.previous,
            x=tree.where(fresh & (before.idle > 0), before.x, self.chart.to_x(state.previous)),
            sizes=state.sizes,
            damping=10 * state.damping + _FIRST_DAMPING,
            idle=before.idle + ~waiting,
        )
        undefined_start = fresh & ~tree.all_finite((objective, values))
        failed = ~sound & ~waiting & ((before.idle >= stopping.MOST_IDLE_STEPS) | undefined_start)
        fault = status.blame(objective, values[: rows.size], rows.num_eq, sound)
        return (
            sound & ~waiting,
            tree.where(failed, before, retreated),
            status.first_of((failed, fault)),
        )

    def _enter(self, geometry: Geometry, state: InteriorState) -> tuple[Array, Array]:
        """A point strictly inside the domain, wherever there is a length to measure that by."""
        point = self.chart.from_x(state.x)
        sizes = jnp.maximum(sizing.known(geometry, point), state.sizes)
        share = _FIRST_GAP * jnp.where(state.first_scale > 0, _WARM, 1).astype(sizes.dtype)
        return geometry.confine(
            point, share * geometry.lengths(sizes, jnp.ones_like(state.scales))
        ), sizes

    def _model(
        self,
        geometry: Geometry,
        problem: Approximation,
        state: InteriorState,
        point: Array,
        sizes: Array,
    ) -> tuple[LocalModel, Slopes | None]:
        def hessian(evaluate: Evaluate) -> Array:
            def lagrangian(z: Array) -> Array:
                objective, values = on_chart(self.chart, evaluate)(z)
                return objective + tree.vdot(state.multipliers, values)

            confine = functools.partial(
                geometry.confine, least=jnp.zeros(geometry.exists.size, point.dtype)
            )
            product = hessian_product(
                lagrangian, point, self.model.has_forward_mode, tree.nonzero(sizes), confine
            )
            return self.algebra.hessian(product, point)

        slopes, error = problem.mean_and_error(
            lambda f: self.algebra.slopes(on_chart(self.chart, f), point)
        )
        curvature = problem.rough_mean(hessian)
        return LocalModel(
            self.algebra,
            geometry,
            point,
            slopes,
            curvature,
            sizes,
            tree.nonzero(state.first_scale),
            jnp.full_like(state.strength, jnp.inf),
        ), error

    def _rescale(self, here: LocalModel, state: InteriorState) -> InteriorState:
        shared = tree.max_abs(state.scales[: here.geometry.num_rows])
        scales = jnp.where(
            state.in_user_units & here.geometry.is_elastic,
            shared,
            rules.next_scales(state.scales, here.units),
        )
        tolerance = kkt.row_tolerance(here.units, here.rounding, self.tolerances.feasibility)
        # The functions may have changed since the last step, as a sample grows or a kink sharpens.
        slacks = here.geometry.tighten(here.slopes.values, state.slacks)
        return state._replace(scales=scales, tolerance=tolerance, slacks=slacks)

    def _meets_tolerance(self, system: NewtonSystem) -> Array | None:
        """The test of the user's `optimality_tol`, on the figure that the result reports."""
        if self.tolerances.optimality is None:
            return None
        here, state, domain = system.here, system.state, self.model.domain
        multipliers = jnp.pad(self.facts(state).multipliers, (0, len(self.chart.row_is_eq)))
        x = self.chart.to_x(here.point)
        gradient = self.chart.to_gradient(here.slopes.gradient + here.transpose(multipliers))
        return kkt.stationarity_at(domain, x, gradient) <= self.tolerances.optimality

    def _advance(
        self, search: LineSearch, trial: Trial, goal: Goal, kicking: Array
    ) -> tuple[InteriorState, Array]:
        system, direction, outlook = search.system, search.direction, search.outlook
        state, here, geometry = system.state, system.here, system.here.geometry
        point, slacks = tree.where(
            trial.accepted, (trial.point, trial.slacks), (here.point, state.slacks)
        )
        share = trial.share * search.longest
        least = jnp.where(goal.final, 1e-3, 0.5).astype(share.dtype) * outlook.target
        barrier, turns = rules.next_barrier(system, outlook, least, search.inside)
        bound_duals, multipliers = _dual_step(search, geometry.gaps(point, slacks))

        left = outlook.gain + outlook.gap
        fell = trial.accepted & (trial.decrease > outlook.cancellation)
        nearly_feasible = system.violation <= tree.eps(left) ** 0.5
        progressed = (
            fell
            | kicking
            | (left < state.least_gain / 2)
            | ((outlook.strength > 2 * state.strength) & ~nearly_feasible)
        )
        idle = jnp.where(progressed, 0, state.idle + 1)
        stuck = outlook.locally_infeasible | (idle >= stopping.MOST_IDLE_STEPS)
        verdict = status.first_of(
            (outlook.converged, Status.CONVERGED),
            (stuck & outlook.feasible, Status.STALLED),
            (
                stuck & state.in_user_units & ~outlook.locally_infeasible & nearly_feasible,
                Status.STALLED,
            ),
            (stuck & state.in_user_units, Status.INFEASIBLE),
        )
        length = jnp.where(trial.accepted, share * search.length, 0)
        damping = rules.next_damping(system, direction, share / search.inside)
        attempt, afresh = system.factorisation, outlook.new_sizes[0] > 0
        return state._replace(
            x=self.chart.to_x(point),
            point=point,
            previous=here.point,
            multipliers=multipliers,
            slacks=slacks,
            bound_duals=bound_duals,
            barrier=jnp.where(afresh, 0, barrier),
            sizes=jnp.where(afresh, outlook.new_sizes, state.sizes),
            first_scale=jnp.where(afresh, 0, state.first_scale),
            turns=turns,
            strength=outlook.strength,
            penalty=outlook.strength * tree.max_abs(1 / state.scales[: geometry.num_rows]),
            elasticity=rules.next_elasticity(
                system, direction, jnp.where(outlook.within_noise, 1, share)
            ),
            damping=jnp.where(outlook.within_noise, 0, damping),
            last_shift=jnp.where(attempt.failures > 0, attempt.shift, state.last_shift),
            length=length,
            least_gain=jnp.where(fell, left, jnp.minimum(state.least_gain, left)),
            idle=jnp.where(stuck, 0, idle),
            kicks=jnp.where(length > _LONG_STEP, 0, state.kicks + kicking),
            in_user_units=(state.in_user_units | stuck) & ~outlook.feasible,
        ), verdict


def _begin(here: LocalModel, state: InteriorState) -> InteriorState:
    """Sets the units, the slacks and the multipliers, from the first derivatives."""
    geometry, warm = here.geometry, state.first_scale > 0
    sizes = jnp.where(warm, here.sizes, sizing.completed(here))
    here = dataclasses.replace(here, sizes=sizes)
    closeness = jnp.where(warm, _WARM, 1).astype(sizes.dtype)
    scales = tree.nonzero(here.units)
    slacks = jnp.where(
        geometry.is_eq,
        0,
        jnp.maximum(-here.slopes.values, _FIRST_GAP * closeness * scales * geometry.is_elastic),
    )
    barrier = _FIRST_BARRIER * closeness**2 * here.force / geometry.count
    duals = geometry.duals(state.bound_duals, state.multipliers)
    duals = jnp.where(
        geometry.exists, jnp.maximum(barrier / geometry.gaps(here.point, slacks), duals), 0
    )
    bound_duals, multipliers = geometry.split(duals)
    nudged = here.point + _NUDGE * sizes * tree.scatter(sizes, state.idle)
    return state._replace(
        point=here.point,
        previous=geometry.confine(nudged, jnp.zeros_like(duals)),
        multipliers=jnp.where(geometry.is_eq, state.multipliers, multipliers),
        slacks=slacks,
        bound_duals=bound_duals,
        barrier=barrier,
        strength=_FIRST_STRENGTH * here.force / sizes.size**0.5,
        scales=scales,
        sizes=sizes,
        first_scale=jnp.where(warm, state.first_scale, here.scale),
        elasticity=_FIRST_ELASTICITY * closeness,
        damping=_FIRST_DAMPING * closeness,
        length=jnp.ones_like(barrier),
        least_gain=jnp.full_like(barrier, jnp.inf),
        kicks=jnp.int32(0),
        turns=jnp.int32(0),
        in_user_units=jnp.asarray(False),
    )


def _dual_step(search: LineSearch, gaps: Array) -> tuple[Array, Array]:
    system, direction, geometry = search.system, search.direction, search.system.here.geometry
    state, outlook = system.state, search.outlook
    central = state.barrier / gaps
    duals = system.duals + search.dual_share * direction.dual_moves
    duals = jnp.where(
        outlook.converged, duals, jnp.clip(duals, central / _DUAL_SPREAD, central * _DUAL_SPREAD)
    )
    bound_duals, multipliers = geometry.split(jnp.where(geometry.exists, duals, 0))
    free = state.multipliers + search.dual_share * direction.multiplier_moves
    stepped = bound_duals, jnp.where(geometry.is_eq, free, multipliers)
    return tree.where(jnp.isfinite(outlook.gain), stepped, (state.bound_duals, state.multipliers))


def _noise_gain(system: NewtonSystem, error: Slopes | None) -> Array:
    """The gain that the sampling error of the derivatives would show by itself."""
    if error is None:
        return jnp.zeros_like(system.violation)
    here = system.here
    a = -error.gradient - here.algebra.transpose(error.jacobian, system.state.multipliers)
    move, multiplier_moves = system.solve(a, -error.values)
    return jnp.abs(tree.vdot(a, move) - tree.vdot(multiplier_moves, here.apply(move))) / 2
