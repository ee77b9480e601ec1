"""Algorithm 1 as one optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.core import algorithm
from epsmd_jax._src.core.algorithm import Evaluation, Rule, StepSize
from epsmd_jax._src.core.penalty_rule import SKETCH_SIZE
from epsmd_jax._src.domains import Reals, as_domain
from epsmd_jax._src.methods.subgradient import Subgradient
from epsmd_jax._src.support import PyTree, Scalar, tree
from epsmd_jax._src.training.transforms import common


class EpsmdState(NamedTuple):
    """The state of `epsmd`. `penalty` is p, and `violation` the largest at the last update."""

    penalty: Array
    violation: Array
    epsmd_steps: Array
    dual_point: PyTree
    velocity: PyTree
    window: Any
    last_gradient: PyTree
    roughness: Array


def epsmd(
    learning_rate: StepSize,
    *,
    eq: common.Constraint = None,
    ineq: common.Constraint = None,
    domain: PyTree = Reals(),
    penalty: Scalar = 1.0,
    kappa: Scalar = 2.0,
    beta: Scalar = 2.0,
    adaptive: bool = True,
    normalize: bool = False,
    lazy: bool = True,
    momentum: Scalar = 0.0,
    max_penalty: Scalar = 1e12,
    noisy: bool | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The update rule of `Subgradient`, as an optax optimiser. It comes last in a chain.

    `update(grads, state, params, constraint_args=())` takes the objective's gradient, and treats
    the constraints' values as exact. For constraints on batches use `add_exact_penalty`.

    Args:
        learning_rate: γ, a number or a schedule.
        eq: `eq(params, *constraint_args) = 0`.
        ineq: `ineq(params, *constraint_args) ≤ 0`.
        domain: The set that holds the parameters.
        penalty, kappa, beta, adaptive, normalize, lazy, momentum, max_penalty: As in `Subgradient`.
        noisy: Whether the gradients are samples, so that the penalty test must run on averages.
            By default that test is added while successive gradients differ by more than the
            subgradient's own size.

    >>> tx = ep.epsmd(0.25, ineq=lambda x: x - 1)
    >>> params = jnp.array(2.0)
    >>> updates, state = tx.update(jnp.array(1.0), tx.init(params), params)
    >>> print(optax.apply_updates(params, updates))
    1.5
    """
    problem, domain = common.constraint_problem(eq, ineq), as_domain(domain)
    method = Subgradient(
        learning_rate,
        penalty=penalty,
        kappa=kappa,
        beta=beta,
        adaptive=adaptive,
        normalize=normalize,
        lazy=lazy,
        momentum=momentum,
        max_penalty=max_penalty,
    )

    def init(params: PyTree) -> EpsmdState:
        x = common.widen(params)
        rule = Rule.start(method, x, 0 if noisy is False else SKETCH_SIZE)
        zero = jnp.zeros_like(rule.penalty)
        last_gradient = tree.zeros_like(x) if noisy is None else None
        y = common.first_dual(domain, params)
        return EpsmdState(
            rule.penalty, zero, jnp.int32(0), y, rule.velocity, rule.window, last_gradient, zero
        )

    def update(
        updates: PyTree,
        state: EpsmdState,
        params: PyTree = None,
        *,
        constraint_args: Any = (),
        **_: Any,
    ) -> tuple[PyTree, EpsmdState]:
        common.require_params(params, "epsmd")
        x, count = common.widen(params), state.epsmd_steps
        grad_f = tree.cast_like(updates, x)
        constraints = common.BoundConstraints(problem, params, constraint_args)
        values, pullback = jax.vjp(constraints, x)
        violation = constraints.layout.clip(values)
        # Optax gives the objective's gradient, but not its value.
        here = Evaluation(x, jnp.zeros_like(state.penalty), grad_f, violation, pullback)
        # A fixed penalty is read afresh, so that `inject_hyperparams` can schedule it.
        current = state.penalty if adaptive else jnp.asarray(penalty, state.penalty.dtype)
        from_params = isinstance(domain, Reals) or (domain._is_euclidean and not lazy)
        y = x if from_params else common.current_dual(domain, state.dual_point, params)
        rule = Rule(current, state.velocity, state.window)
        is_noisy = state.roughness > 0 if noisy is None else noisy
        new = algorithm.update(method, domain, here, y, rule, count, is_noisy)

        stepped = state._replace(
            **new.rule._asdict(),
            violation=tree.max_abs(violation),
            epsmd_steps=optax.safe_increment(count),
            dual_point=new.y,
        )
        if noisy is None:
            change = tree.norm(tree.sub(grad_f, state.last_gradient))
            excess = change - tree.norm(new.slopes.at(new.rule.penalty))
            roughness = jnp.where(count > 0, 0.9 * state.roughness + 0.1 * excess, 0)
            stepped = stepped._replace(last_gradient=grad_f, roughness=roughness)
        sound = tree.all_finite((violation, new.y if lazy else (new.x, new.rule.velocity)))
        moves = common.update_towards(domain, tree.where(sound, new.x, x), params, updates)
        return moves, tree.where(sound, stepped, state)

    return common.transformation(init, update, eq, ineq, learning_rate)
