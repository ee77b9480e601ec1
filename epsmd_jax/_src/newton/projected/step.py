"""One step: a prox-linear point and its Newton correction; the exact penalty keeps the better."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.algorithm import step_size_at
from epsmd_jax._src.core.status import Status, blame, first_of
from epsmd_jax._src.domains import Domain, euclidean, moves
from epsmd_jax._src.feasibility.linearization import Linearization
from epsmd_jax._src.linear.curvature import is_steep_at_boundary
from epsmd_jax._src.newton.approximation.sample_average import Approximation, Evaluate
from epsmd_jax._src.newton.local_step import Goal, LocalStep, PointInfo, Restart, StepInfo
from epsmd_jax._src.newton.projected import penalty_rule, step_size, stopping
from epsmd_jax._src.newton.projected.objective import LocalObjective
from epsmd_jax._src.newton.projected.penalty_rule import Weights
from epsmd_jax._src.newton.projected.proposals import PlainStep, Proposal, newton_step, plain_step
from epsmd_jax._src.newton.projected.safeguard import Safeguard
from epsmd_jax._src.problem.layout import is_combinatorial
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict import kkt
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.tolerances import Tolerances

_GRADIENT_SLACK = 30.0
_LEAST_STIFFNESS = 1e-3
_LARGEST_REDUCTION_LEFT = 1e-4  # Of the objective's terms.
# An entropic step is short wherever the weights are small, and needs more room.
_ENTROPIC_ROOM = 1e3


class ProjectedState(NamedTuple):
    x: PyTree
    previous: PyTree
    multipliers: Array
    penalty: Array
    weights: Weights
    step_size: Array  # Zero until chosen.
    radius: Array  # Zero before the first step.
    steep: Array | None
    counters: stopping.Counters
    last_move: Array


class _Outcome(NamedTuple):
    """What came of the Newton correction."""

    best: Proposal
    radius: Array
    concave: Array
    reduction: Array  # Infinite if the radius cut it short.


@dataclasses.dataclass(frozen=True)
class ProjectedStep(LocalStep):
    """On an entropic domain it takes entropic steps if a function is steep at the boundary, as
    `p·log p` is. For one that is not, Euclidean steps find the optimal face far sooner."""

    model: Model
    tolerances: Tolerances
    method: Any
    kkt_solver: None = None

    @property
    def _automatic(self) -> bool:
        return self.method.step_size is None

    def init(self, x: PyTree) -> ProjectedState:
        dtype, size = self.model.dtype, self.model.layout.size
        zero, rows = jnp.zeros((), dtype), jnp.zeros(size, dtype)
        may_be_steep = self._automatic and not self.model.domain._is_euclidean
        steep = jnp.asarray(False) if may_be_steep else None
        weights = Weights.unknown(size, dtype)
        return ProjectedState(
            x, x, rows, zero, weights, zero, zero, steep, stopping.Counters.start(), zero
        )

    def _begin(self, state: ProjectedState, evaluate: Evaluate) -> ProjectedState:
        domain, x, steep = self.model.domain, state.x, state.steep
        if steep is not None:
            mix = jnp.abs(tree.scatter(state.multipliers, 0))
            steep = is_steep_at_boundary(lambda z: evaluate(z)[0], x, domain)
            steep |= is_steep_at_boundary(lambda z: tree.vdot(mix, evaluate(z)[1]), x, domain)
        return state._replace(
            previous=moves.perturb(domain, x),
            step_size=jnp.zeros_like(state.radius),
            radius=jnp.full_like(state.radius, step_size.first_length(x)),
            steep=steep,
            counters=stopping.Counters.start(),
        )

    def restarted(self, state: ProjectedState, level: Array) -> ProjectedState:
        warm = state._replace(radius=jnp.where(level >= Restart.WARM, 0, state.radius))
        return tree.where(level >= Restart.COLD, self.init(state.x), warm)

    def answer(self, state: ProjectedState) -> PyTree:
        # Each step has lifted it, and once more would round it off the constraints.
        return state.x

    def step(
        self, state: ProjectedState, problem: Approximation, goal: Goal, count: Array
    ) -> tuple[ProjectedState, StepInfo]:
        model, domain, evaluate = self.model, self.model.domain, problem.evaluate
        state = when_any(state.radius == 0, lambda: self._begin(state, evaluate), state)
        x_scales = domain._x_scales(state.x)
        asked, matrix_free = self.tolerances.feasibility, self.method.matrix_free
        here = Linearization.at(
            lambda z: evaluate(z)[1], model.layout, state.x, x_scales, asked, matrix_free
        )
        objective = LocalObjective.at(model, evaluate, state.x, state.multipliers, x_scales)
        safeguard = self._safeguard(state, evaluate, here, objective, goal)
        _ = safeguard.noise  # Cached here, outside any branch.
        true, _ = dataclasses.replace(problem, weight=None).mean(lambda f: f(state.x))
        point = Point(state.x, true, here.values, here.rows.tolerance)
        advance = functools.partial(self._advance, state, count, goal, safeguard, objective, point)
        zero, no = jnp.zeros_like(state.radius), jnp.asarray(False)
        point_info = PointInfo(
            state.multipliers, here.rows.tolerance, x_scales, zero, tree.zeros_like(x_scales)
        )
        failure = StepInfo(jnp.int32(0), point, no, zero + jnp.inf, zero, zero, ~no, point_info)
        if state.steep is None:
            outcome = advance(domain)
        else:
            outcome = when_any(state.steep, lambda: advance(domain), (state, failure))
            outcome = when_any(~state.steep, lambda: advance(euclidean(domain)), outcome)

        # A point with values but no gradient is backed away from.
        smooth = tree.all_finite((objective.gradient, here.rows.norms))
        fault = blame(objective.value, here.values, here.layout.num_eq, smooth)
        can_retreat = tree.all_finite((objective.value, here.values)) & (
            moves.distance(state.x, state.previous, x_scales) > 0
        )
        retreated = state._replace(
            x=state.previous, step_size=state.step_size / 8, radius=state.radius / 4
        )
        failure = failure._replace(verdict=first_of((~can_retreat, fault)))
        return tree.where(
            fault == Status.RUNNING, outcome, (tree.where(can_retreat, retreated, state), failure)
        )

    def _advance(
        self,
        state: ProjectedState,
        count: Array,
        goal: Goal,
        safeguard: Safeguard,
        objective: LocalObjective,
        point: Point,
        geometry: Domain,
    ) -> tuple[ProjectedState, StepInfo]:
        here = safeguard.here
        plain, next_step_size = self._plain_step(state, count, objective, safeguard, geometry)
        asked = self.tolerances.optimality
        limit, multipliers, optimal = stopping.first_order_test(
            safeguard,
            objective,
            plain.solution.multipliers,
            None if asked is None else goal.weight * asked,
        )
        optimal &= state.last_move <= kkt.precision(here.x) ** 0.5
        # The tolerances take x to be of size one or more; a reduction does not.
        at_stake = jnp.abs(tree.vdot(objective.gradient, plain.move))
        optimal &= at_stake <= _LARGEST_REDUCTION_LEFT * objective.terms + tree.eps(at_stake)
        probing = optimal | stopping.is_infeasible_stationary(safeguard, objective.force)
        best = plain.proposal._replace(merit=jnp.where(probing, jnp.inf, plain.proposal.merit))
        outcome = _Outcome(
            best, state.radius, jnp.asarray(False), jnp.full_like(state.radius, jnp.inf)
        )
        if self._automatic:
            outcome = _correct(state, count, objective, safeguard, plain, best, probing)
        best, moving = outcome.best, jnp.isfinite(outcome.best.merit)
        decrease = jnp.where(moving, safeguard.merit - best.merit, 0)
        reduction = jnp.abs(plain.predicted_decrease) + outcome.reduction

        counters, verdict = stopping.review(
            state.counters,
            feasible=here.feasible,
            probe_failed=(probing & ~moving)
            | (goal.final & here.feasible & (reduction < goal.accuracy)),
            concave=outcome.concave,
            progressed=decrease > safeguard.noise,
        )
        converged = verdict == Status.CONVERGED
        moving &= verdict == Status.RUNNING  # A verdict is about the point that was tested.
        x = tree.where(moving, best.x, state.x)
        weights = _adapt_penalty(safeguard, objective, plain, best, decrease)
        stepped = state._replace(
            x=x,
            previous=state.x,
            multipliers=jnp.where(
                optimal & ~moving, multipliers, best.multipliers / safeguard.weights.divisors
            ),
            penalty=weights.in_user_units,
            weights=weights,
            step_size=next_step_size,
            radius=outcome.radius,
            counters=counters,
            last_move=moves.distance(state.x, x, here.x_scales),
        )
        # A goal that is met early excuses the gradient that goes with it.
        accuracy = jnp.maximum(goal.accuracy, safeguard.noise + kkt.precision(x) * objective.terms)
        slope = jnp.sqrt(goal.accuracy * (objective.stiffness + objective.force))
        limit = jax.tree.map(
            lambda own, size: _GRADIENT_SLACK * (own + slope / size), limit, here.x_scales
        )
        return stepped, StepInfo(
            verdict=first_of((goal.final | ~converged, verdict)),
            point=point,
            settled=converged | (reduction < goal.accuracy),
            reduction=jnp.where(converged, jnp.minimum(reduction, safeguard.noise), reduction),
            value=objective.terms,
            noise=jnp.zeros_like(reduction),
            struggling=~moving,
            point_info=PointInfo(
                stepped.multipliers, here.rows.tolerance, here.x_scales, accuracy, limit
            ),
        )

    def _safeguard(
        self,
        state: ProjectedState,
        evaluate: Evaluate,
        here: Linearization,
        objective: LocalObjective,
        goal: Goal,
    ) -> Safeguard:
        force = jnp.maximum(objective.force, _LEAST_STIFFNESS * objective.stiffness)
        combinatorial = is_combinatorial(here.layout, here.x)
        norms = here.rows.norms
        own = penalty_rule.rescale(state.weights, norms, state.multipliers, force, combinatorial)
        weights = tree.where(goal.in_user_units, penalty_rule.equalize(state.weights), own)
        slopes = tree.add(jax.tree.map(jnp.abs, objective.gradient), objective.curvature.over_x)
        return Safeguard(self.model, evaluate, here, objective.value, slopes, weights)

    def _plain_step(
        self,
        state: ProjectedState,
        count: Array,
        objective: LocalObjective,
        safeguard: Safeguard,
        geometry: Domain,
    ) -> tuple[PlainStep, Array]:
        """The prox-linear step, and the step size for next time."""
        here, weights = safeguard.here, safeguard.weights
        guess = state.multipliers * weights.divisors
        if self._automatic:
            shape = self.model.domain._admissible(tree.mul(here.x_scales, here.x_scales))
            first, largest = step_size.bounds(
                state.x, objective.force, objective.stiffness, weights.penalty, tree.norm(guess)
            )
            largest *= 1 if geometry._is_euclidean else _ENTROPIC_ROOM
        else:
            shape = tree.ones_like(state.x)
            first = largest = step_size_at(self.method.step_size, count, self.model.dtype)
        current = jnp.minimum(jnp.where(state.step_size > 0, state.step_size, first), largest)
        subproblem = here.subproblem(
            geometry, weights.divisors, tree.scale(current, shape), weights.penalty
        )
        if geometry._is_euclidean:
            # The safeguard catches an unfinished solve, and a batch waits for its slowest member.
            budget = min(2 + 2 * here.layout.size, subproblem.most_iterations)
            subproblem = dataclasses.replace(subproblem, most_iterations=budget)
        step = plain_step(subproblem, objective.gradient, guess, objective.hessian, safeguard)
        return step, current * step_size.growth(step, step.accepted, self._automatic)


def _correct(
    state: ProjectedState,
    count: Array,
    objective: LocalObjective,
    safeguard: Safeguard,
    plain: PlainStep,
    best: Proposal,
    probing: Array,
) -> _Outcome:
    """Tries the Newton step against `best`. From a seeming optimum it must clearly gain."""
    plain_length = tree.norm(tree.div(plain.move, safeguard.here.x_scales))
    usual = jnp.maximum(state.radius, 0.1 * plain_length)
    radius = jnp.where(probing, state.counters.probe_radius(plain_length.dtype), usual)
    newton, correction = newton_step(
        plain, objective.gradient, objective.hessian, safeguard, radius, probing, count
    )
    is_no_worse = newton.merit <= jnp.minimum(best.merit, safeguard.merit) + safeguard.slack(
        newton.x
    )
    won = jnp.where(probing, newton.merit < safeguard.merit - 10 * safeguard.noise, is_no_worse)
    radius = step_size.next_radius(state.x, radius, won, plain.accepted, correction)
    return _Outcome(
        tree.where(won, newton, best)._replace(straying=best.straying | newton.straying),
        jnp.where(probing & ~won, state.radius, radius),
        correction.concave,
        jnp.where(correction.truncated, jnp.inf, correction.reduction),
    )


def _adapt_penalty(
    safeguard: Safeguard,
    objective: LocalObjective,
    plain: PlainStep,
    best: Proposal,
    decrease: Array,
) -> Weights:
    """A stall is a step on the ball's edge that gains little beside the violation it leaves."""
    here, weights, on_edge = safeguard.here, safeguard.weights, plain.shift > 0
    combinatorial = is_combinatorial(here.layout, here.x)
    reduction = jnp.maximum(decrease, plain.predicted_decrease)
    slow = penalty_rule.is_slow(weights, reduction, plain.violation_left, combinatorial)
    return penalty_rule.adapt(
        weights,
        stalled=on_edge & ~here.feasible & slow,
        straying=on_edge & best.straying,
        demand=tree.norm(plain.solution.multipliers),
        force=objective.force,
        combinatorial=combinatorial,
    )
