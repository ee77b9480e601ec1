"""The step for an optax optimiser or a given step size: one backward pass on the Lagrangian."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.backends.jaxprs import share_subexpressions
from epsmd_jax._src.core.algorithm import step_size_at
from epsmd_jax._src.core.averaging import recent_weight
from epsmd_jax._src.core.bursts import Steps
from epsmd_jax._src.core.kernels import mirror_step
from epsmd_jax._src.core.status import Status, blame, first_of
from epsmd_jax._src.domains import moves
from epsmd_jax._src.feasibility import fallback, restoration
from epsmd_jax._src.feasibility.certify import LOOSE_PRECISION, Certifier
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.run.scan_driver import ScanDriver
from epsmd_jax._src.run.stepper import MOST_FAILURES, Stepper
from epsmd_jax._src.sampling.rows import Table, on_subset
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.training import (
    count_finish,
    empty_groups,
    normal_force,
    running_statistics,
)
from epsmd_jax._src.training.frozen import frozen_leaves
from epsmd_jax._src.training.multipliers import Limits, Multipliers, Work, default_patience
from epsmd_jax._src.training.row_multipliers import RowMultipliers
from epsmd_jax._src.verdict.judge import Candidate

_AVERAGING_POWER = 5.0
_PORTABLE = ("x", "average", "optimizer_state", "latent", "model_state")
_FACTOR_FALL, _FACTOR_RISE = 4.0, 1.1


class Backtracking(NamedTuple):
    factor: Array  # Shortens the given step size after a step has landed on NaN.


class TrainingState(NamedTuple):
    """Attributes:
    dual: The multipliers of all but a `PerRow`, which has `row_duals`.
    optimizer_state: The optimiser's state, or `Backtracking`.
    latent: The dual point, on a domain where x does not determine it.
    """

    x: PyTree
    previous: PyTree
    average: PyTree
    average_weights: Array
    dual: Multipliers
    optimizer_state: Any
    mean_direction: PyTree
    failures: Array
    row_duals: RowMultipliers | None
    latent: PyTree
    model_state: PyTree

    @property
    def penalty(self) -> Array:
        return self.dual.penalty

    def portable(self) -> dict[str, PyTree]:
        kept = {name: getattr(self, name) for name in _PORTABLE}
        return kept | {"multipliers": self.average_weights, "penalty": self.penalty}

    def rebuilt(self, parts: dict[str, PyTree]) -> Self:
        weights = parts["multipliers"]
        return self._replace(
            **{name: parts[name] for name in _PORTABLE},
            previous=parts["x"],
            average_weights=weights,
            dual=self.dual._replace(multipliers=weights, penalty=parts["penalty"]),
        )


class _Event(NamedTuple):
    before: TrainingState
    fault: Array


class TrainingDriver(ScanDriver):
    @property
    def steps(self) -> Steps:
        def settle(state: TrainingState) -> TrainingState:
            return state._replace(row_duals=state.row_duals and state.row_duals.written())

        return dataclasses.replace(super().steps, settle=settle)


class TrainingStepper(Stepper):
    @functools.cached_property
    def _shared(self) -> Model:
        """The problem without its `PerRow` constraints."""
        return self.model.with_functions(dict.fromkeys(self.model.per_row))

    @functools.cached_property
    def _ends_on_counts(self) -> bool:
        model = self.model
        # Running statistics would stand still in those steps, and no longer fit the weights.
        has_statistics = bool(running_statistics.leaves_of_kind(model.state, jnp.floating))
        is_plain = not (model.per_row or has_statistics) and self.tolerances.confidence is None
        is_plain &= model.domain._is_convex
        return is_plain and (model.objective_counts or model.constraints_count)

    @property
    def _follows_statistics(self) -> bool:
        # A `while` has no reverse mode, which their gradient would need.
        return self.model.state is not None and "while" not in self.model.primitives

    @property
    def _row_count(self) -> int:
        return min(max(oracle.size for oracle in self.model.per_row.values()), self.model.num_rows)

    def init(self, x: PyTree, earlier: TrainingState | None) -> TrainingState:
        model, optimizer = self.model, self.method.optimizer
        dual, row_duals = Multipliers.start(self._shared.layout.size, model.dtype), None
        if model.per_row:
            row_duals = RowMultipliers.start(
                model.num_rows, self._row_count, Table(model).is_eq.size, model.dtype
            )
        state = TrainingState(
            x=x,
            previous=moves.perturb(model.domain, x),
            average=x,
            average_weights=dual.multipliers,
            dual=dual,
            optimizer_state=Backtracking(jnp.ones((), model.dtype))
            if optimizer is None
            else optimizer.init(x),
            mean_direction=None if optimizer is None else normal_force.start_mean(model.domain, x),
            failures=jnp.int32(0),
            row_duals=row_duals,
            latent=None if model.domain._is_convex else model.domain._first_dual(model.example),
            model_state=model.state,
        )
        if earlier is None:
            return state
        warm = state._replace(dual=earlier.dual, row_duals=earlier.row_duals)
        return tree.where(tree.all_finite(earlier.dual.multipliers), warm, state)

    def step(
        self, state: TrainingState, count: Array, sample: Sample
    ) -> tuple[TrainingState, _Event]:
        model, x = self._shared.in_state(state.model_state), state.x
        table = Table(self.model.in_state(state.model_state))

        def loss(model_state: PyTree, z: PyTree) -> tuple[Array, PyTree]:
            return model.in_state(model_state).sloped_objective_and_state(z, sample)

        def values_in(model_state: PyTree, z: PyTree) -> tuple[Array, Array | None]:
            every = self.model.in_state(model_state)
            rows = Table(every).on(z, sample) if every.per_row else None
            return model.in_state(model_state).sloped_constraints(z, sample), rows

        def evaluate(z: PyTree) -> tuple[Any, PyTree]:
            (objective, model_state), found = (
                running_statistics.evaluate(loss, values_in, model.state, z)
                if self._follows_statistics
                else (loss(model.state, z), values_in(model.state, z))
            )
            return (objective, *found), model_state

        (objective, values, row_values), pullback, model_state = jax.vjp(
            share_subexpressions(evaluate, x), x, has_aux=True
        )
        row_duals, row_weights = state.row_duals, None
        if row_duals is not None:
            rows = sample.get(f"rows{self._row_count}", jnp.arange(self._row_count))
            slope = functools.partial(jax.grad(model.objective), x, sample)
            row_duals = row_duals.measured(lambda z: table.on(z, sample), x, slope, count)
            row_duals, row_weights = row_duals.ascend(rows, row_values, table.is_eq)
        weights = state.dual.weights(model.layout.is_eq, values)
        (direction,) = pullback((jnp.ones_like(objective), weights, row_weights))
        is_finite, binding = tree.all_finite(direction), values
        if self.model.has_sampled_constraints:

            def constraints(z: PyTree) -> Array:
                if self._follows_statistics:
                    return evaluate(z)[0][1]
                return model.sloped_constraints(z, sample)

            def by_parts() -> tuple[PyTree, Array]:
                gradient = jax.grad(model.sloped_objective)(x, sample)
                force = empty_groups.pull(constraints, x, weights)
                return tree.add(gradient, force), tree.all_finite(gradient)

            direction, is_finite = when_any(~is_finite, by_parts, (direction, is_finite))
            binding = jnp.zeros_like(values)

        patience = self.method.patience
        patience = default_patience(model.layout, x) if patience is None else patience
        work = tree.scale(count > 0, Work.of(tree.mul(direction, tree.sub(x, state.previous))))
        dual, damping = state.dual.ascend(model.layout.is_eq, values, work, Limits(patience))
        moved = self._move(state, tree.scale(damping, direction), objective, count)
        share = recent_weight(count, _AVERAGING_POWER, model.dtype)
        stepped = moved._replace(
            previous=x,
            average=tree.blend(state.average, x, share),
            average_weights=tree.blend(state.average_weights, state.dual.multipliers, share),
            dual=dual,
            row_duals=row_duals,
            model_state=model_state,
        )
        return stepped, _Event(state, blame(objective, binding, model.layout.num_eq, is_finite))

    def transition(
        self, state: TrainingState, event: _Event, sample: Sample
    ) -> tuple[TrainingState, Array]:
        """A step that fails goes back to the previous point. But if the sample fails there too, it
        is at fault and not the step, and is only skipped."""
        before, failed = event.before, event.fault != Status.RUNNING
        model = self._shared.in_state(before.model_state)

        def was_finite() -> Array:
            objective, values = model.evaluate(before.previous, sample)
            return tree.all_finite(
                objective if model.has_sampled_constraints else (objective, values)
            )

        retreated = before._replace(x=before.previous)
        if self.method.optimizer is None:
            retreated = retreated._replace(
                optimizer_state=Backtracking(before.optimizer_state.factor / _FACTOR_FALL)
            )
        kept = tree.where(when_any(failed, was_finite, jnp.asarray(False)), retreated, before)
        failures = jnp.where(failed, before.failures + 1, 0)
        verdict = first_of((failures >= MOST_FAILURES, event.fault))
        return tree.where(failed, kept, state)._replace(failures=failures), verdict

    def _move(
        self, state: TrainingState, direction: PyTree, objective: Array, count: Array
    ) -> TrainingState:
        domain, x = self.model.domain, state.x
        if self.method.optimizer is None:
            length = step_size_at(self.method.step_size, count, self.model.dtype)
            updates = tree.scale(-state.optimizer_state.factor * length, direction)
            factor = jnp.minimum(_FACTOR_RISE * state.optimizer_state.factor, 1)
            state = state._replace(optimizer_state=Backtracking(factor))
        else:
            direction, mean = normal_force.let_through(
                domain, x, direction, state.mean_direction, count
            )
            optimizer = optax.with_extra_args_support(self.method.optimizer)
            updates, optimizer_state = optimizer.update(
                direction, state.optimizer_state, x, value=objective
            )
            state = state._replace(optimizer_state=optimizer_state, mean_direction=mean)
        moved_to, y = mirror_step(
            domain, domain.to_dual(x) if state.latent is None else state.latent, updates, -1.0
        )
        return state._replace(
            x=moved_to, latent=None if state.latent is None else domain._retain(y)
        )

    def last_point(self, state: TrainingState, key: Array) -> PyTree:
        """A decaying schedule makes the last iterate the better; a constant one, the mean."""
        model = self._shared.in_state(state.model_state)
        x = model.domain.project(state.average)
        if state.model_state is not None or state.row_duals is not None:
            return state.x  # Statistics, and rows that only just hold, belong to this point alone.
        if self.method.optimizer is not None:
            population = Certifier(model, self.tolerances, key).population
            merits = jax.lax.map(
                lambda z: population.lagrangian(z, state.average_weights), tree.stack(x, state.x)
            )
            x = tree.where(merits[1] < merits[0], state.x, x)
        return model.domain._lift(x)

    def finish(self, state: TrainingState, key: Array) -> Candidate:
        frozen = frozen_leaves(self.method.optimizer, state.x, state.average)
        multipliers = state.average_weights
        model = self.model.in_state(state.model_state).holding(frozen, state.x)
        certifier = Certifier(model, self.tolerances, key, self.method.matrix_free)
        x = self.last_point(state, key)
        if self._ends_on_counts:
            x = count_finish.polished(certifier.population, x)
        restored = certifier.restore(x, restoration.MOST_STEPS)
        restored = restored._replace(x=jax.tree.map(jnp.where, frozen, state.x, restored.x))
        if state.row_duals is not None:
            multipliers = Table(model).merged(
                state.row_duals.written().table, self._shared.layout, multipliers
            )
            certifier = Certifier(on_subset(model, None), self.tolerances, key)
        if model.has_sampled_constraints or model.per_row or self.tolerances.confidence is not None:
            return certifier.certify_with(restored, multipliers, LOOSE_PRECISION)
        found = certifier.certify(restored.x, LOOSE_PRECISION)._replace(stuck=restored.stuck)
        return fallback.or_restored_start(certifier, found) if fallback.applies_to(model) else found
