"""The step for an optax optimiser or a given step size: one backward pass on the Lagrangian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.domains import mirror_step
from epsmd_jax._src.methods.averaging import recent_weight
from epsmd_jax._src.methods.base import Stepper, step_size_at
from epsmd_jax._src.methods.local import kkt, moves, restoration
from epsmd_jax._src.methods.local.certify import LOOSE_PRECISION, Certifier
from epsmd_jax._src.methods.prox_linear import normal_force, recovery
from epsmd_jax._src.methods.prox_linear.multipliers import Multipliers, default_patience
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.run import status
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.sharing import share_subexpressions
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree

_AVERAGING_POWER = 5.0
_CAUTION_FALL, _CAUTION_RISE = 4.0, 1.1


class _Plain(NamedTuple):
    caution: Array  # Shortens the given step size after a step has landed on NaN.


class TrainingState(NamedTuple):
    x: PyTree
    previous: PyTree
    average: PyTree
    average_weights: Array
    dual: Multipliers
    driver: Any  # The optimiser's state, or `_Plain`.
    mean_direction: PyTree
    failures: Array

    @property
    def penalty(self) -> Array:
        return self.dual.penalty


class TrainingStepper(Stepper):
    def init(self, x: PyTree) -> TrainingState:
        model, optimizer = self.model, self.method.optimizer
        dual = Multipliers.start(model.layout.size, model.dtype)
        return TrainingState(
            x=x,
            previous=moves.nudge(model.domain, x),
            average=x,
            average_weights=dual.weights,
            dual=dual,
            driver=_Plain(jnp.ones((), model.dtype)) if optimizer is None else optimizer.init(x),
            mean_direction=None if optimizer is None else normal_force.start_mean(model.domain, x),
            failures=jnp.int32(0),
        )

    def step(
        self, state: TrainingState, count: Array, sample: Sample
    ) -> tuple[TrainingState, Array]:
        model, x = self.model, state.x
        evaluate = share_subexpressions(lambda z: model.evaluate(z, sample), x)
        (objective, values), pullback = jax.vjp(evaluate, x)
        (direction,) = pullback((jnp.ones_like(objective), state.dual.weights))
        finite, binding = tree.all_finite(direction), values
        if model.has_sampled_constraints:
            # A batch that lacks some group spoils the constraints' gradient, not the objective's.
            def gradient_alone() -> tuple[PyTree, Array]:
                gradient = jax.grad(model.objective)(x, sample)
                return gradient, tree.all_finite(gradient)

            direction, finite = when_any(~finite, gradient_alone, (direction, finite))
            binding = jnp.zeros_like(values)
        stepped = self._advance(state, count, sample, objective, values, direction)
        retreated = state._replace(x=state.previous)
        if self.method.optimizer is None:
            retreated = retreated._replace(driver=_Plain(state.driver.caution / _CAUTION_FALL))
        fault = status.blame(objective, binding, model.layout.num_eq, finite)
        return recovery.settle(model, sample, fault, state, stepped, retreated)

    def _advance(
        self,
        state: TrainingState,
        count: Array,
        sample: Sample,
        objective: Array,
        values: Array,
        direction: PyTree,
    ) -> TrainingState:
        model, x = self.model, state.x

        def measured() -> Multipliers:
            gradient = jax.grad(model.objective)(x, sample)
            return state.dual.measure(lambda z: model.constraints(z, sample), x, gradient)

        dual = when_any(state.dual.wants_measuring, measured, state.dual)
        if self.method.optimizer is None:
            moved = self._move_plainly(state, direction, count)
        else:
            moved = self._move_by_optimizer(state, direction, objective, count)
        patience = self.method.patience
        patience = default_patience(model.layout, x) if patience is None else patience
        dual = dual.ascend(model.layout, values, patience)
        dual = dual.see_move(tree.sub(moved.x, x), tree.norm(direction, dual.force))
        share = recent_weight(count, _AVERAGING_POWER, model.dtype)
        return moved._replace(
            previous=x,
            average=tree.blend(state.average, x, share),
            average_weights=tree.blend(state.average_weights, state.dual.weights, share),
            dual=dual,
        )

    def _move_by_optimizer(
        self, state: TrainingState, direction: PyTree, objective: Array, count: Array
    ) -> TrainingState:
        domain, x = self.model.domain, state.x
        direction, mean = normal_force.let_through(
            domain, x, direction, state.mean_direction, count
        )
        optimizer = optax.with_extra_args_support(self.method.optimizer)
        updates, driver = optimizer.update(direction, state.driver, x, value=objective)
        moved_to, _ = mirror_step(domain, domain.to_dual(x), updates, -1.0)
        return state._replace(x=moved_to, driver=driver, mean_direction=mean)

    def _move_plainly(self, state: TrainingState, direction: PyTree, count: Array) -> TrainingState:
        domain, caution = self.model.domain, state.driver.caution
        length = caution * step_size_at(self.method.step_size, count, self.model.dtype)
        moved_to, _ = mirror_step(domain, domain.to_dual(state.x), direction, length)
        return state._replace(x=moved_to, driver=_Plain(jnp.minimum(_CAUTION_RISE * caution, 1)))

    def finish(self, state: TrainingState, key: Array) -> kkt.Certificate:
        model = self.model
        certifier = Certifier(model, self.tolerances, key, self.method.matrix_free)
        x = model.domain.project(state.average)
        if self.method.optimizer is not None:
            # Under a decaying schedule the last iterate is the better; under a constant one, not.
            candidates = tree.stack(x, state.x)
            merits = jax.lax.map(
                lambda z: certifier.population.lagrangian(z, state.average_weights), candidates
            )
            x = tree.where(merits[1] < merits[0], state.x, x)
        restored = certifier.restore(model.domain._lift(x), restoration.MOST_STEPS)
        if model.has_sampled_constraints or self.tolerances.confidence is not None:
            return certifier.certify_with(restored, state.average_weights, LOOSE_PRECISION)
        return certifier.certify(restored.x, LOOSE_PRECISION)._replace(
            stuck=restored.stuck, unproven=restored.unproven
        )
