"""Restores a final point and says what is known of it, for methods whose steps do neither."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.domains import euclidean
from epsmd_jax._src.feasibility.back_off import BackOff
from epsmd_jax._src.feasibility.linearization import Linearization
from epsmd_jax._src.feasibility.restoration import Restored, restore_feasibility
from epsmd_jax._src.linear.curvature import hessian
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.holdout import Evidence, Holdout
from epsmd_jax._src.sampling.population import Population
from epsmd_jax._src.sampling.rows import Table, on_subset, worst_rows
from epsmd_jax._src.support import PyTree, Scalar, hints, tree
from epsmd_jax._src.verdict import kkt
from epsmd_jax._src.verdict.judge import REDUCTION_SLACK, Candidate, Optimality
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.tolerances import Tolerances

# The relative accuracy asked of a run that is noisy, or driven by the user's optimiser.
LOOSE_PRECISION = 1e-3
_FEASIBLE_ERRORS = 3.0
_STATIONARY_ERRORS = 5.0
_ROWS_AT_ONCE, _MOST_JACOBIAN_ENTRIES = (64, 640), 2**23
_MOST_RETREATS = 3
_STEPS_IN_A_ROUND, _MOST_IDLE_ROUNDS = 10, 8


class _Calibration(NamedTuple):
    point: Restored
    evidence: Evidence
    back_off: BackOff
    last_met: Array
    retreats: Array
    done: Array


class _Rounds(NamedTuple):
    x: PyTree
    values: Array
    best: Restored
    least: Array
    idle: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class Certifier:
    model: Model
    tolerances: Tolerances
    key: Array
    matrix_free: bool | None = None

    @property
    def population(self) -> Population:
        return Population(self.model, self.key, self.tolerances.num_samples)

    def restore(self, x: PyTree, max_steps: int | Array) -> Restored:
        if self.model.per_row:
            return self._restore_rows(x, max_steps)
        if self.tolerances.confidence is None:
            return self._restore(
                self.population.constraints, x, max_steps, self._constraint_noise(x)
            )
        return self._restore_with_confidence(x, max_steps, self.tolerances.confidence)

    def _restore(
        self,
        constraints: Callable[[PyTree], Array],
        x: PyTree,
        max_steps: int | Array,
        noise: Array | float,
    ) -> Restored:
        domain, layout, asked = self.model.domain, self.model.layout, self.tolerances.feasibility
        return restore_feasibility(
            constraints, domain, layout, x, asked, noise, max_steps, self.matrix_free
        )

    def _restore_rows(self, x: PyTree, max_steps: int | Array) -> Restored:
        """Restores the worst rows, round after round, and keeps the least violated point."""
        model, table = self.model, Table(self.model)
        affordable = np.clip(_MOST_JACOBIAN_ENTRIES // tree.size(x), *_ROWS_AT_ONCE)
        count = min(int(affordable), model.num_rows)
        # With few variables the system is in theirs, and otherwise in the rows'.
        dense_rows = None if tree.size(x) < count else False

        def one_round(carry: _Rounds) -> _Rounds:
            rows = worst_rows(table.severity(carry.values), count)
            subset = dataclasses.replace(self, matrix_free=dense_rows, model=on_subset(model, rows))
            point = subset.restore(carry.x, jnp.minimum(max_steps, _STEPS_IN_A_ROUND))
            shaped = subset.model.layout
            values = table.on(point.x, {})
            steps = carry.best.steps + point.steps
            point = point._replace(
                values=table.merged(values, shaped, point.values),
                tolerance=table.tolerances(shaped, point.tolerance),
            )
            excess = jnp.abs(model.layout.clip(point.values))
            size, met = tree.norm(excess), jnp.all(excess <= point.tolerance)
            better = met | (size < carry.least) | (carry.least == jnp.inf)
            idle = jnp.where(size < 0.9 * carry.least, 0, carry.idle + 1)
            stuck = ~met & (point.stuck | (idle >= _MOST_IDLE_ROUNDS))
            best = tree.where(better, point, carry.best)._replace(steps=steps, stuck=stuck)
            done = met | stuck | (steps >= _STEPS_IN_A_ROUND * max_steps)
            return _Rounds(point.x, values, best, jnp.fmin(size, carry.least), idle, done)

        zeros, no = jnp.zeros(model.layout.size, model.dtype), jnp.asarray(False)
        first = Restored(x, zeros, zeros, jnp.int32(0), no)
        start = _Rounds(
            x, table.on(x, {}), first, jnp.asarray(jnp.inf, model.dtype), jnp.int32(0), no
        )
        with hints.repeats(5):
            return jax.lax.while_loop(lambda carry: ~carry.done, one_round, start).best

    def _restore_with_confidence(
        self, x: PyTree, max_steps: int | Array, confidence: Scalar
    ) -> Restored:
        """Keeps the last point that met its margins; it is unproven if the bounds fail there.

        Margins that cannot be met are halved, so that even an unproven point is nearly the safest.
        """
        layout, population = self.model.layout, self.population
        holdout = Holdout(self.model, confidence, self.key, self.tolerances.num_samples)

        def one_round(carry: _Calibration) -> _Calibration:
            last, back_off = carry.point, carry.back_off
            point = self._restore(
                lambda z: population.constraints(z) + back_off.offsets, last.x, max_steps, 0.0
            )
            met = jnp.all(jnp.abs(layout.clip(point.values)) <= point.tolerance)
            fitted, first = point.values - back_off.offsets, back_off.rounds == 0
            evidence, retreats = holdout.evidence(point.x, fitted), carry.retreats + ~met
            resigned = (retreats > 0) | ~tree.all_finite(evidence.bounds)
            back_off = back_off._replace(resigned=resigned)
            revised, right = back_off.review(layout, evidence, point.values, no, point.tolerance)
            share = jnp.where(retreats > _MOST_RETREATS, 0, 0.5).astype(fitted.dtype)
            halved = back_off.blocked_at(point.values)._replace(
                offsets=tree.blend(carry.last_met, back_off.offsets, share)
            )
            point = point._replace(values=fitted, steps=last.steps + point.steps)
            point, evidence = tree.where(met | first, (point, evidence), (last, carry.evidence))
            following = tree.where(met, revised, halved)
            last_met = jnp.where(met, back_off.offsets, carry.last_met)
            gives_up = first | (retreats > _MOST_RETREATS + 1)
            done = jnp.where(met, right | revised.is_exhausted, gives_up)
            return _Calibration(point, evidence, following, last_met, retreats, done)

        back_off, no = BackOff.start(layout.size, self.model.dtype), jnp.asarray(False)
        zeros = back_off.offsets
        start = Restored(x, zeros, zeros, jnp.int32(0), no)
        unknown = Evidence(zeros, zeros, zeros, zeros, jnp.int32(0))
        carry = _Calibration(start, unknown, back_off, zeros, jnp.int32(0), no)
        with hints.repeats(5):
            end = jax.lax.while_loop(lambda carry: ~carry.done, one_round, carry)
        shortage = end.evidence.shortage(end.back_off.room, end.point.tolerance, layout.is_eq)
        # A point that fails on its own rows has a worse fault than too few of them.
        unproven = shortage.unproven & (end.back_off.rounds > 0)
        return end.point._replace(shortage=shortage._replace(unproven=unproven))

    def _constraint_noise(self, x: PyTree) -> Array | float:
        if self.tolerances.feasibility is not None:
            return 0.0
        return _FEASIBLE_ERRORS * self.population.constraint_errors(x)

    def certify(self, x: PyTree, precision: float) -> Candidate:
        """Finds the multipliers that fit `x` best, from a subproblem with firm constraints."""
        model, domain = self.model, self.model.domain
        objective, gradient = jax.value_and_grad(self.population.objective)(x)
        x_scales = domain._x_scales(x)
        constraints, asked = self.population.constraints, self.tolerances.feasibility
        here = Linearization.at(constraints, model.layout, x, x_scales, asked, self.matrix_free)
        scales = tree.nonzero(here.rows.norms)
        force = tree.nonzero(tree.norm(tree.mul(gradient, x_scales)))
        metric = domain._admissible(tree.scale(0.1 / force, tree.mul(x_scales, x_scales)))
        subproblem = here.subproblem(euclidean(domain), scales, metric, 1e4 * force)
        # A violation is the feasibility test's business, and must not distort the multipliers.
        subproblem = dataclasses.replace(
            subproblem, values=subproblem.values - model.layout.clip(subproblem.values)
        )
        multipliers = subproblem.solve(gradient, jnp.zeros_like(scales)).multipliers / scales
        tolerance = here.rows.tolerance + self._constraint_noise(x)
        point = Restored(x, here.values, tolerance, jnp.int32(0), jnp.asarray(False))
        residual = tree.add(gradient, here.jacobian.transpose(multipliers))
        return self._candidate(point, objective, multipliers, residual, gradient, precision)

    def certify_with(self, point: Restored, multipliers: Array, precision: float) -> Candidate:
        """Tests given multipliers, in one backward pass over the data."""

        def evaluate(z: PyTree) -> tuple[Array, Array]:
            return self.population.objective(z), self.population.constraints(z)

        (objective, _), pullback = jax.vjp(evaluate, point.x)
        (residual,) = pullback((jnp.ones_like(objective), multipliers))
        gradient = jax.grad(self.model.objective)(point.x, self.model.draw(self.key))
        return self._candidate(
            point, objective, multipliers, residual, tree.finite_or_zero(gradient), precision
        )

    def _candidate(
        self,
        point: Restored,
        objective: Array,
        multipliers: Array,
        lagrangian_gradient: PyTree,
        gradient: PyTree,
        precision: float,
    ) -> Candidate:
        model, domain, x = self.model, self.model.domain, point.x
        x_scales, sample = domain._x_scales(x), model.draw(self.key)
        product = hessian(lambda z: model.lagrangian(z, multipliers, sample), x, domain)
        curvature = kkt.probe_curvature(product, domain, x, x_scales)
        limit, slack = kkt.gradient_limit(x_scales, gradient, curvature, precision), point.tolerance
        if model.sampled:
            gradient_errors, value_errors = self.population.step_errors(x, multipliers)
            slack = slack + _STATIONARY_ERRORS * value_errors
            # Constraints and domains mix the entries, and their noise with them.
            typical = tree.norm(gradient_errors) / tree.size(x) ** 0.5
            errors = jax.tree.map(lambda error: jnp.maximum(error, typical), gradient_errors)
            limit = tree.add_scaled(limit, _STATIONARY_ERRORS, errors)
        # No more may be forgone than a move within the limit could gain.
        forgone = kkt.forgone(multipliers, point.values, slack, model.layout)
        accuracy = tree.max_abs(tree.mul(limit, x_scales))
        found = Point(x, objective, point.values, point.tolerance)
        shown = Optimality(
            lagrangian_gradient, limit, x_scales, forgone, accuracy / REDUCTION_SLACK
        )
        return Candidate(found, multipliers, shown, stuck=point.stuck, shortage=point.shortage)
