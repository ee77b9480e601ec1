"""The step for exact values: a few proposals, of which the exact penalty keeps the best."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src import status, tree
from epsmd_jax._src.domains import Domain, euclidean
from epsmd_jax._src.local import kkt, moves
from epsmd_jax._src.local.curvature import hessian
from epsmd_jax._src.local.jacobian import TreeOperator
from epsmd_jax._src.local.survey import Survey
from epsmd_jax._src.methods.base import Stepper, step_size_at
from epsmd_jax._src.methods.prox_linear import penalty_rule, step_size, stopping
from epsmd_jax._src.methods.prox_linear.penalty_rule import Weights
from epsmd_jax._src.methods.prox_linear.proposals import (
    PlainStep,
    Proposal,
    better,
    newton_step,
    plain_step,
)
from epsmd_jax._src.methods.prox_linear.safeguard import Safeguard
from epsmd_jax._src.model import Sample
from epsmd_jax._src.status import Status
from epsmd_jax._src.tree import PyTree


class ExactState(NamedTuple):
    x: PyTree
    previous: PyTree
    refuge: stopping.Refuge
    multipliers: Array
    weights: Weights
    step_sizes: Array  # One for each geometry; zero until chosen.
    radius: Array
    watch: stopping.Watch
    last_move: Array
    feasibility_tolerance: Array
    limits: kkt.Limits

    @property
    def penalty(self) -> Array:
        return self.weights.in_user_units


class _Objective(NamedTuple):
    value: Array
    gradient: PyTree
    hessian: TreeOperator  # Of the Lagrangian.
    curvature: kkt.Curvature
    force: Array  # The gradient's length, in units of the domain's sizes.
    stiffness: Array  # The curvature, likewise.


class ExactStepper(Stepper):
    stops_early = True

    @property
    def _automatic(self) -> bool:
        return self.method.step_size is None

    @property
    def _geometries(self) -> list[Domain]:
        """Entropic steps suit tiny weights; Euclidean ones find the face, and can leave it."""
        domain = self.model.domain
        return (
            [euclidean(domain), domain]
            if self._automatic and not domain._is_euclidean
            else [domain]
        )

    def init(self, x: PyTree) -> ExactState:
        dtype, size = self.model.dtype, self.model.layout.size
        return ExactState(
            x=x,
            previous=moves.nudge(self.model.domain, x),
            refuge=stopping.Refuge(x, jnp.asarray(jnp.inf, dtype)),
            multipliers=jnp.zeros(size, dtype),
            weights=Weights.unknown(size, dtype),
            step_sizes=jnp.zeros(len(self._geometries), dtype),
            radius=jnp.asarray(step_size.first_length(x), dtype),
            watch=stopping.Watch.start(),
            last_move=jnp.zeros((), dtype),
            feasibility_tolerance=jnp.zeros(size, dtype),
            limits=kkt.Limits(tree.ones_like(x), tree.zeros_like(x)),
        )

    def step(self, state: ExactState, count: Array, sample: Sample) -> tuple[ExactState, Array]:
        with jax.default_matmul_precision("highest"):
            here = self.survey(state.x, self.method.matrix_free)
            objective = self._study_objective(state, here.sizes)
            stepped, verdict = self._advance(state, count, here, objective)

        # A point with values but no gradient, such as a norm's zero, is backed away from.
        smooth = tree.all_finite((objective.gradient, here.rows.units))
        fault = status.blame(objective.value, here.values, here.layout.num_eq, smooth)
        can_retreat = tree.all_finite((objective.value, here.values)) & (
            moves.distance(state.x, state.previous, here.sizes) > 0
        )
        retreated = state._replace(
            x=state.previous, step_sizes=state.step_sizes / 8, radius=state.radius / 4
        )
        sound = fault == Status.RUNNING
        return (
            tree.where(sound, stepped, tree.where(can_retreat, retreated, state)),
            status.first_of((sound, verdict), (~can_retreat, fault)),
        )

    def _study_objective(self, state: ExactState, sizes: PyTree) -> _Objective:
        model, x = self.model, state.x
        value, gradient = jax.value_and_grad(model.objective)(x, {})
        product = hessian(lambda z: model.lagrangian(z, state.multipliers, {}), x, model.domain)
        curvature = kkt.probe_curvature(product, x, sizes)
        force = tree.norm(tree.mul(gradient, sizes))
        stiffness = tree.max_abs(tree.mul(curvature.over_sizes, sizes))
        return _Objective(value, gradient, product, curvature, force, stiffness)

    def _advance(
        self, state: ExactState, count: Array, here: Survey, objective: _Objective
    ) -> tuple[ExactState, Array]:
        force = jnp.maximum(objective.force, 1e-3 * objective.stiffness)
        scattered = penalty_rule.is_scattered(here.layout, here.x)
        weights = tree.where(
            state.watch.second_try,
            penalty_rule.equalize(state.weights),
            penalty_rule.rescale(
                state.weights, here.rows.units, state.multipliers, force, scattered
            ),
        )
        slopes = tree.add(jax.tree.map(jnp.abs, objective.gradient), objective.curvature.over_x)
        safeguard = Safeguard(self.model, here, objective.value, slopes, weights)
        plain, step_sizes = self._plain_steps(state, count, objective, safeguard)

        limits = kkt.stationarity_limits(
            self.model.domain,
            here.sizes,
            objective.gradient,
            objective.curvature,
            kkt.precision(force),
            self.tolerances.optimality,
        )
        stationary, multipliers = self._first_order_test(here, objective, weights, plain, limits)
        optimal = here.feasible & stationary & (state.last_move <= kkt.precision(force) ** 0.5)
        probing = optimal | self._is_cornered(here, objective, safeguard)

        best = functools.reduce(better, (step.proposal for step in plain))
        straying = best.straying
        best = best._replace(merit=jnp.where(probing, jnp.inf, best.merit))
        radius, concave = state.radius, jnp.asarray(False)
        if self._automatic:
            best, radius, concave, strayed = self._correct(
                state, count, objective, safeguard, plain[0], best, probing
            )
            straying |= strayed
        moving = jnp.isfinite(best.merit)
        decrease = jnp.where(moving, safeguard.merit - best.merit, 0)

        on_edge = ~here.feasible & tree.every([step.shift > 0 for step in plain])
        gain = jnp.maximum(decrease, plain[0].predicted_decrease)
        next_weights = penalty_rule.adapt(
            weights,
            stalled=on_edge
            & penalty_rule.is_slow(weights, gain, plain[0].violation_left, scattered),
            straying=straying & (plain[0].shift > 0),
            demand=tree.norm(plain[0].solution.multipliers),
            force=objective.force,
            scattered=scattered,
        )
        watch, verdict = stopping.review(
            state.watch,
            feasible=here.feasible,
            probe_failed=probing & ~moving,
            concave=concave,
            progressed=decrease > safeguard.noise,
        )
        violation = tree.max_abs(here.layout.clip(here.values))
        refuge = state.refuge.update(state.x, violation)
        fleeing = watch.second_try & ~state.watch.second_try & (refuge.violation < violation / 2)
        x = tree.where(moving, best.x, tree.where(fleeing, refuge.x, state.x))
        return ExactState(
            x=x,
            previous=state.x,
            refuge=refuge,
            multipliers=jnp.where(
                optimal & ~moving, multipliers, best.multipliers / weights.divisors
            ),
            weights=next_weights,
            step_sizes=step_sizes,
            radius=radius,
            watch=watch,
            last_move=moves.distance(state.x, x, here.sizes),
            feasibility_tolerance=here.rows.tolerance,
            limits=limits,
        ), verdict

    def _plain_steps(
        self, state: ExactState, count: Array, objective: _Objective, safeguard: Safeguard
    ) -> tuple[list[PlainStep], Array]:
        """The prox-linear step in each geometry, and the step sizes for next time."""
        here, weights = safeguard.here, safeguard.weights
        guess = state.multipliers * weights.divisors
        if self._automatic:
            shape = self.model.domain._admissible(tree.mul(here.sizes, here.sizes))
            first, largest = step_size.bounds(
                state.x, objective.force, objective.stiffness, weights.penalty, tree.norm(guess)
            )
        else:
            shape = tree.ones_like(state.x)
            first = largest = step_size_at(self.method.step_size, count, self.model.dtype)
        current = jnp.minimum(jnp.where(state.step_sizes > 0, state.step_sizes, first), largest)
        steps, following = [], []
        for index, geometry in enumerate(self._geometries):
            subproblem = here.subproblem(
                geometry, weights.divisors, tree.scale(current[index], shape), weights.penalty
            )
            # The safeguard catches an unfinished solve, and a batch waits for its slowest member.
            budget = min(2 + 2 * here.layout.size, subproblem.most_iterations)
            subproblem = dataclasses.replace(subproblem, most_iterations=budget)
            step = plain_step(subproblem, objective.gradient, guess, objective.hessian, safeguard)
            steps.append(step)
            following.append(current[index] * step_size.growth(step, self._automatic))
        return steps, jnp.stack(following)

    def _first_order_test(
        self,
        here: Survey,
        objective: _Objective,
        weights: Weights,
        plain: list[PlainStep],
        limits: kkt.Limits,
    ) -> tuple[Array, Array]:
        """Whether any step's multipliers make x stationary, and those multipliers."""
        passed, chosen = jnp.asarray(False), jnp.zeros_like(here.values)
        for step in plain:
            multipliers = jnp.where(
                objective.force > 0, step.solution.multipliers / weights.divisors, 0
            )
            multipliers = kkt.complementary(
                multipliers, here.values, here.rows.tolerance, here.layout.is_eq
            )
            gradient = tree.add(objective.gradient, here.jacobian.transpose(multipliers))
            _, stationary = kkt.stationarity(self.model.domain, here.x, gradient, limits)
            passed, chosen = passed | stationary, jnp.where(passed, chosen, multipliers)
        return passed, chosen

    def _is_cornered(self, here: Survey, objective: _Objective, safeguard: Safeguard) -> Array:
        """Whether x is infeasible and stationary for the violation, whatever the objective."""
        domain, scales = self.model.domain, safeguard.weights.divisors
        weights = here.layout.clip(here.values / scales) / tree.nonzero(safeguard.violation)
        metric = domain._admissible(tree.mul(here.sizes, here.sizes))
        pull = kkt.unblocked(domain, here.x, here.jacobian.transpose(weights / scales), metric)
        flat = tree.max_abs(tree.mul(pull, here.sizes)) <= 10 * kkt.precision(scales)
        return (
            ~here.feasible & flat & penalty_rule.dominates(safeguard.weights, objective.force, 1e4)
        )

    def _correct(
        self,
        state: ExactState,
        count: Array,
        objective: _Objective,
        safeguard: Safeguard,
        plain: PlainStep,
        best: Proposal,
        probing: Array,
    ) -> tuple[Proposal, Array, Array, Array]:
        """Tries the Newton step against `best`; also returns the next radius and what it met."""
        plain_length = tree.norm(tree.div(plain.move, safeguard.here.sizes))
        radius = jnp.where(
            probing,
            state.watch.probe_radius(self.model.dtype),
            jnp.maximum(state.radius, 0.1 * plain_length),
        )
        newton, correction = newton_step(
            plain, objective.gradient, objective.hessian, safeguard, radius, probing, count
        )
        won = jnp.where(
            probing,
            correction.concave & (newton.merit < safeguard.merit - 10 * safeguard.noise),
            newton.merit <= jnp.minimum(best.merit, safeguard.merit) + safeguard.slack(newton.x),
        )
        radius = step_size.next_radius(state.x, radius, won, plain.accepted, correction)
        radius = jnp.where(probing & ~won, state.radius, radius)
        return tree.where(won, newton, best), radius, correction.concave, newton.straying

    def finish(self, state: ExactState, key: Array) -> kkt.Certificate:
        model, x, tolerance = self.model, state.x, state.feasibility_tolerance
        (objective, values), pullback = jax.vjp(lambda z: model.evaluate(z, {}), x)
        multipliers = kkt.complementary(state.multipliers, values, tolerance, model.layout.is_eq)
        (gradient,) = pullback((jnp.ones_like(objective), multipliers))
        residual, stationary = kkt.stationarity(model.domain, x, gradient, state.limits)
        return kkt.Certificate(x, objective, values, multipliers, residual, tolerance, stationary)
