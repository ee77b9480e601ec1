"""The step for exact values: two proposals, of which the exact penalty keeps the better."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain, euclidean
from epsmd_jax._src.linear.curvature import is_steep_at_boundary
from epsmd_jax._src.methods.base import Stepper, step_size_at
from epsmd_jax._src.methods.local import kkt, moves
from epsmd_jax._src.methods.local.survey import Survey
from epsmd_jax._src.methods.prox_linear import kinks, penalty_rule, step_size, stopping
from epsmd_jax._src.methods.prox_linear.objective import LocalObjective
from epsmd_jax._src.methods.prox_linear.penalty_rule import Weights
from epsmd_jax._src.methods.prox_linear.proposals import (
    PlainStep,
    Proposal,
    newton_step,
    plain_step,
)
from epsmd_jax._src.methods.prox_linear.safeguard import Safeguard
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.run import status
from epsmd_jax._src.run.status import Status
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree


class ExactState(NamedTuple):
    x: PyTree
    previous: PyTree
    multipliers: Array
    weights: Weights
    step_size: Array  # Zero until chosen.
    radius: Array
    steep: Array | None
    watch: stopping.Watch
    refuge: stopping.Refuge
    sweeps: kinks.Sweeps
    last_move: Array
    feasibility_tolerance: Array
    limits: kkt.Limits

    @property
    def penalty(self) -> Array:
        return self.weights.in_user_units


class ExactStepper(Stepper):
    """On an entropic domain it takes entropic steps if a function is steep at the boundary, as
    `p·log p` is. For one that is not, Euclidean steps find the optimal face far sooner."""

    is_exact = True

    @property
    def _automatic(self) -> bool:
        return self.method.step_size is None

    def init(self, x: PyTree) -> ExactState:
        model, dtype, size = self.model, self.model.dtype, self.model.layout.size
        mix = jnp.abs(tree.scatter(jnp.zeros(size, dtype), 0))
        steep = None
        if self._automatic and not model.domain._is_euclidean:
            steep = is_steep_at_boundary(lambda z: model.objective(z, {}), x, model.domain)
            steep |= is_steep_at_boundary(
                lambda z: tree.vdot(mix, model.constraints(z, {})), x, model.domain
            )
        return ExactState(
            x=x,
            previous=moves.nudge(model.domain, x),
            multipliers=jnp.zeros(size, dtype),
            weights=Weights.unknown(size, dtype),
            step_size=jnp.zeros((), dtype),
            radius=jnp.asarray(step_size.first_length(x), dtype),
            steep=steep,
            watch=stopping.Watch.start(),
            refuge=stopping.Refuge(x, jnp.asarray(jnp.inf, dtype)),
            sweeps=kinks.Sweeps.start(x),
            last_move=jnp.zeros((), dtype),
            feasibility_tolerance=jnp.zeros(size, dtype),
            limits=kkt.Limits(tree.ones_like(x), tree.zeros_like(x)),
        )

    def step(self, state: ExactState, count: Array, sample: Sample) -> tuple[ExactState, Array]:
        domain = self.model.domain
        with jax.default_matmul_precision("highest"):
            here = self.survey(
                state.x, self.method.matrix_free, state.sweeps.sizes(domain, state.x)
            )
            objective = LocalObjective.at(self.model, state.x, state.multipliers, here.sizes)
            advance = functools.partial(self._advance, state, count, here, objective)
            if state.steep is None:
                stepped, verdict = advance(domain)
            else:
                outcome = when_any(state.steep, lambda: advance(domain), (state, jnp.int32(0)))
                stepped, verdict = when_any(
                    ~state.steep, lambda: advance(euclidean(domain)), outcome
                )

        # A point with values but no gradient, such as a norm's zero, is backed away from.
        smooth = tree.all_finite((objective.gradient, here.rows.units))
        fault = status.blame(objective.value, here.values, here.layout.num_eq, smooth)
        can_retreat = tree.all_finite((objective.value, here.values)) & (
            moves.distance(state.x, state.previous, here.sizes) > 0
        )
        retreated = state._replace(
            x=state.previous, step_size=state.step_size / 8, radius=state.radius / 4
        )
        sound = fault == Status.RUNNING
        return (
            tree.where(sound, stepped, tree.where(can_retreat, retreated, state)),
            status.first_of((sound, verdict), (~can_retreat, fault)),
        )

    def _advance(
        self,
        state: ExactState,
        count: Array,
        here: Survey,
        objective: LocalObjective,
        geometry: Domain,
    ) -> tuple[ExactState, Array]:
        safeguard, sweeping = self._safeguard(state, here, objective), state.sweeps.active
        plain, next_step_size = self._plain_step(state, count, objective, safeguard, geometry)

        limits, multipliers, optimal = stopping.first_order_test(
            safeguard, objective, plain.solution.multipliers, self.tolerances.optimality
        )
        optimal &= state.last_move <= kkt.precision(here.x) ** 0.5
        probing = ~sweeping & (optimal | stopping.is_cornered(safeguard, objective.force))
        best = plain.proposal._replace(merit=jnp.where(probing, jnp.inf, plain.proposal.merit))
        radius, concave, hit = state.radius, jnp.asarray(False), jnp.asarray(False)
        if self._automatic:
            best, radius, concave = self._correct(
                state, count, objective, safeguard, plain, best, probing
            )
            best = tree.where(sweeping, plain.proposal._replace(merit=plain.merit), best)
            hit = kinks.hits_kink(plain, safeguard)
        moving = jnp.isfinite(best.merit)
        decrease = jnp.where(moving, safeguard.merit - best.merit, 0)

        watch, verdict = stopping.review(
            state.watch,
            feasible=here.feasible,
            probe_failed=probing & ~moving,
            concave=concave,
            progressed=sweeping | (decrease > safeguard.noise),
        )
        sweeps, returning, verdict = state.sweeps.advance(hit, safeguard, verdict)
        moving &= verdict == Status.RUNNING  # A verdict is about the point that was tested.
        violation = tree.max_abs(here.layout.clip(here.values))
        refuge = state.refuge.update(state.x, violation)
        fleeing = watch.second_try & ~state.watch.second_try & (refuge.violation < violation / 2)
        x = self._revisit(
            returning | (fleeing & ~moving),
            tree.where(returning, sweeps.best, refuge.x),
            tree.where(moving, best.x, state.x),
        )
        return state._replace(
            x=x,
            previous=state.x,
            multipliers=jnp.where(
                optimal & ~moving, multipliers, best.multipliers / safeguard.weights.divisors
            ),
            weights=_adapt_penalty(safeguard, objective, plain, best, decrease),
            step_size=jnp.where(sweeping == sweeps.active, next_step_size, 0),
            radius=radius,
            watch=watch,
            refuge=refuge,
            sweeps=sweeps,
            last_move=moves.distance(state.x, x, here.sizes),
            feasibility_tolerance=here.rows.tolerance,
            limits=limits,
        ), verdict

    def _revisit(self, needed: Array, earlier: PyTree, otherwise: PyTree) -> PyTree:
        """`earlier` where `needed`, moved into the domain, which a resumed run may have changed."""
        return when_any(needed, lambda: moves.keep_inside(self.model.domain, earlier), otherwise)

    def _safeguard(self, state: ExactState, here: Survey, objective: LocalObjective) -> Safeguard:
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
        return Safeguard(self.model, here, objective.value, slopes, weights)

    def _plain_step(
        self,
        state: ExactState,
        count: Array,
        objective: LocalObjective,
        safeguard: Safeguard,
        geometry: Domain,
    ) -> tuple[PlainStep, Array]:
        """The prox-linear step, and the step size for next time."""
        here, weights, sweeps = safeguard.here, safeguard.weights, state.sweeps
        guess = state.multipliers * weights.divisors
        if self._automatic:
            shape = self.model.domain._admissible(tree.mul(here.sizes, here.sizes))
            # The penalty is about ten times the multipliers, which would needlessly slow a sweep.
            penalty = weights.penalty * jnp.where(sweeps.active, 0.1, 1).astype(guess.dtype)
            first, largest = step_size.bounds(
                state.x, objective.force, objective.stiffness, penalty, tree.norm(guess)
            )
            # An entropic step is short wherever the weights are small, and needs more room.
            largest *= 1 if geometry._is_euclidean else 1e3
            largest = jnp.where(sweeps.active, sweeps.share() * first, largest)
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
        taken = jnp.where(sweeps.active, jnp.isfinite(step.merit), step.accepted)
        return step, current * step_size.growth(step, taken, self._automatic)

    def _correct(
        self,
        state: ExactState,
        count: Array,
        objective: LocalObjective,
        safeguard: Safeguard,
        plain: PlainStep,
        best: Proposal,
        probing: Array,
    ) -> tuple[Proposal, Array, Array]:
        """Tries the Newton step against `best`; also gives the next radius and any concavity."""
        plain_length = tree.norm(tree.div(plain.move, safeguard.here.sizes))
        radius = jnp.where(
            probing,
            state.watch.probe_radius(self.model.dtype),
            jnp.maximum(state.radius, 0.1 * plain_length),
        )
        # A sweep ignores the correction, and a radius of zero ends its search at once.
        reach = jnp.where(state.sweeps.active, 0, radius)
        newton, correction = newton_step(
            plain, objective.gradient, objective.hessian, safeguard, reach, probing, count
        )
        won = jnp.where(
            probing,
            correction.concave & (newton.merit < safeguard.merit - 10 * safeguard.noise),
            newton.merit <= jnp.minimum(best.merit, safeguard.merit) + safeguard.slack(newton.x),
        )
        radius = step_size.next_radius(state.x, radius, won, plain.accepted, correction)
        best = tree.where(won, newton, best)._replace(straying=best.straying | newton.straying)
        unchanged = state.sweeps.active | (probing & ~won)
        return best, jnp.where(unchanged, state.radius, radius), correction.concave

    def finish(self, state: ExactState, key: Array) -> kkt.Certificate:
        model, sweeps, tolerance = self.model, state.sweeps, state.feasibility_tolerance
        x = self._revisit(sweeps.active & sweeps.has_best, sweeps.best, state.x)
        (objective, values), pullback = jax.vjp(lambda z: model.evaluate(z, {}), x)
        multipliers = kkt.complementary(state.multipliers, values, tolerance, model.layout.is_eq)
        (gradient,) = pullback((jnp.ones_like(objective), multipliers))
        residual, stationary = kkt.stationarity(model.domain, x, gradient, state.limits)
        return kkt.Certificate(x, objective, values, multipliers, residual, tolerance, stationary)


def _adapt_penalty(
    safeguard: Safeguard,
    objective: LocalObjective,
    plain: PlainStep,
    best: Proposal,
    decrease: Array,
) -> Weights:
    """A stall is a step on the ball's edge that gains little beside the violation it leaves."""
    here, weights, on_edge = safeguard.here, safeguard.weights, plain.shift > 0
    scattered = penalty_rule.is_scattered(here.layout, here.x)
    gain = jnp.maximum(decrease, plain.predicted_decrease)
    slow = penalty_rule.is_slow(weights, gain, plain.violation_left, scattered)
    return penalty_rule.adapt(
        weights,
        stalled=on_edge & ~here.feasible & slow,
        straying=on_edge & best.straying,
        demand=tree.norm(plain.solution.multipliers),
        force=objective.force,
        scattered=scattered,
    )
