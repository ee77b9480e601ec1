"""The step for a sampled objective under exact constraints."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.curvature import hessian
from epsmd_jax._src.methods.averaging import recent_weight
from epsmd_jax._src.methods.base import Stepper, step_size_at
from epsmd_jax._src.methods.local import kkt, moves, restoration
from epsmd_jax._src.methods.local.certify import LOOSE_PRECISION, Certifier
from epsmd_jax._src.methods.local.subproblem import Solution, Subproblem
from epsmd_jax._src.methods.prox_linear import penalty_rule, recovery
from epsmd_jax._src.methods.prox_linear.noisy_step_size import NoisyStepSize, shorten
from epsmd_jax._src.methods.prox_linear.penalty_rule import Weights
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.run import status
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree

_DUAL_ITERATIONS = 6  # The next step goes on from these multipliers.
_WINDOW = 25
_AVERAGING_POWER = 3.0


class _Window(NamedTuple):
    """The current run of steps over which the penalty rule looks for a stall."""

    steps_on_edge: Array
    violation: Array
    last_violation: Array
    demand: Array


class NoisyState(NamedTuple):
    x: PyTree
    previous: PyTree
    average: PyTree
    average_gradient: PyTree
    multipliers: Array
    weights: Weights
    window: _Window
    step_size: NoisyStepSize
    failures: Array

    @property
    def penalty(self) -> Array:
        return self.weights.in_user_units


class NoisyStepper(Stepper):
    def init(self, x: PyTree) -> NoisyState:
        dtype, size = self.model.dtype, self.model.layout.size
        zero = jnp.zeros((), dtype)
        return NoisyState(
            x=x,
            previous=moves.nudge(self.model.domain, x),
            average=x,
            average_gradient=tree.zeros_like(x),
            multipliers=jnp.zeros(size, dtype),
            weights=Weights.unknown(size, dtype),
            window=_Window(zero, zero, zero + jnp.inf, zero),
            step_size=NoisyStepSize.start(x),
            failures=jnp.int32(0),
        )

    def step(self, state: NoisyState, count: Array, sample: Sample) -> tuple[NoisyState, Array]:
        model, domain, x = self.model, self.model.domain, state.x
        objective, gradient = jax.value_and_grad(model.objective)(x, sample)
        with jax.default_matmul_precision("highest"):
            here = self.survey(x, self.method.matrix_free)
        force = tree.norm(tree.mul(gradient, here.sizes))
        weights = penalty_rule.rescale(
            state.weights,
            here.rows.units,
            state.multipliers,
            force,
            penalty_rule.is_scattered(model.layout, x),
        )

        product = hessian(lambda z: model.lagrangian(z, state.multipliers, sample), x, domain)
        rule = state.step_size.see_curvature(domain, x, gradient, product, count)
        if self.method.step_size is None:
            # A step size that depended on this step's own sample would bias the answer.
            metric = tree.where(state.step_size.force > 0, state.step_size, rule).metric(
                domain, here.sizes
            )
        else:
            given = step_size_at(self.method.step_size, count, model.dtype)
            metric = tree.scale(given * rule.caution, tree.ones_like(x))

        subproblem = here.subproblem(domain, weights.divisors, metric, weights.penalty)
        subproblem = dataclasses.replace(subproblem, most_iterations=_DUAL_ITERATIONS)
        solution = subproblem.solve(gradient, state.multipliers * weights.divisors)
        moved_to = shorten(domain, x, solution.x) if self.method.step_size is None else solution.x
        next_weights, window = _adapt_penalty(
            weights, state.window, subproblem, solution, force, count
        )
        share = recent_weight(count, _AVERAGING_POWER, model.dtype)
        stepped = NoisyState(
            x=moved_to,
            previous=x,
            average=tree.blend(state.average, x, share),
            average_gradient=tree.blend(state.average_gradient, gradient, share),
            multipliers=solution.multipliers / weights.divisors,
            weights=next_weights,
            window=window,
            step_size=rule.see_move(domain, x, moved_to, metric, gradient),
            failures=state.failures,
        )

        fault = status.blame(
            objective,
            here.values,
            model.layout.num_eq,
            tree.all_finite((gradient, here.rows.units, moved_to)),
        )
        retreated = state._replace(x=state.previous, step_size=state.step_size.back_off())
        return recovery.settle(model, sample, fault, state, stepped, retreated)

    def finish(self, state: NoisyState, key: Array) -> kkt.Certificate:
        """An average lies inside the bounds that its terms touch; one more step returns to them."""
        domain, weights = self.model.domain, state.weights
        here = self.survey(domain.project(state.average), self.method.matrix_free)
        metric = state.step_size.steady_metric(domain, here.sizes)
        subproblem = here.subproblem(
            domain, weights.divisors, metric, tree.nonzero(weights.penalty)
        )
        x = shorten(
            domain,
            here.x,
            subproblem.solve(state.average_gradient, state.multipliers * weights.divisors).x,
        )
        x = tree.where(tree.all_finite(self.model.evaluate(x, self.model.draw(key))), x, here.x)
        certifier = Certifier(self.model, self.tolerances, key, self.method.matrix_free)
        restored = certifier.restore(x, restoration.MOST_STEPS)
        return certifier.certify(restored.x, LOOSE_PRECISION)._replace(stuck=restored.stuck)


def _adapt_penalty(
    weights: Weights,
    window: _Window,
    subproblem: Subproblem,
    solution: Solution,
    force: Array,
    count: Array,
) -> tuple[Weights, _Window]:
    """A stall is a window spent on the ball's edge in which the violation hardly fell."""
    violation = tree.norm(subproblem.layout.clip(subproblem.values))
    left = tree.norm(subproblem.layout.clip(solution.linearized))
    on_edge = subproblem.edge_shift(solution) > 0
    window = window._replace(
        steps_on_edge=window.steps_on_edge + on_edge,
        violation=window.violation + violation,
        demand=jnp.maximum(window.demand, tree.norm(solution.multipliers)),
    )
    scattered = penalty_rule.is_scattered(subproblem.layout, subproblem.x)
    closing = count % _WINDOW == _WINDOW - 1
    stalled = (
        closing
        & (window.steps_on_edge >= _WINDOW / 5)
        & (window.violation > 0.7 * window.last_violation)
    )
    straying = on_edge & penalty_rule.is_straying(violation / 1.1, left)
    adapted = penalty_rule.adapt(
        weights,
        stalled=stalled,
        straying=straying,
        demand=window.demand,
        force=force,
        scattered=scattered,
    )
    zero = jnp.zeros_like(violation)
    return (
        tree.where(closing | straying, adapted, weights),
        tree.where(closing, _Window(zero, zero, window.violation, zero), window),
    )
