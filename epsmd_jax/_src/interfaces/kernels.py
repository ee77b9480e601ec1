"""The kernels as users call them: on a `Problem`, with their input checked."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core import kernels
from epsmd_jax._src.domains import as_domain
from epsmd_jax._src.domains.base import as_floats
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.support import PyTree, Scalar, checks, tree


def _bind(
    problem: Problem, x: PyTree, penalty: Scalar, beta: Scalar, args: Any, key: Array | None
) -> tuple[Callable[[PyTree], tuple[Array, Array]], Layout, Array]:
    """The problem's values as a function of x, its layout, and `p` (NaN if a setting is bad)."""
    requirements = [checks.non_negative("penalty", penalty), kernels.beta_requirement(beta)]
    checks.enforce(requirements)
    model = Model(problem, checks.as_args(args), x)
    if key is None and model.expectations:
        raise ValueError("A problem with an `Expectation` needs `key=jax.random.key(0)`.")
    sample: Sample = {} if key is None else model.draw(checks.as_key(key))
    penalty = jnp.where(checks.all_hold(requirements), penalty, jnp.nan).astype(model.dtype)
    layout = model.layout_on(sample) if model.per_row else model.layout
    return lambda point: model.evaluate(point, sample), layout, penalty


def penalty_value(
    problem: Problem,
    x: PyTree,
    penalty: Scalar,
    *,
    beta: Scalar = 2.0,
    args: Any = (),
    key: Array | None = None,
) -> Array:
    """The exact penalty function (equation 4).

        P_p(x) = f(x) + p·‖(h(x), max(g(x), 0))‖_β

    Args:
        problem: Gives f, h and g. Its domain plays no part.
        x: The point.
        penalty: p.
        beta: β, from 1 to `inf`.
        args: Passed on to the functions.
        key: Draws one sample. Without it a `Minibatch` uses all rows.

    >>> problem = ep.Problem(lambda x: x[0], eq=lambda x: x)
    >>> print(ep.penalty_value(problem, jnp.array([3.0, 4.0]), 2.0))
    13.0
    """
    x = checks.as_point(x)
    evaluate, layout, penalty = _bind(problem, x, penalty, beta, args, key)
    objective, constraints = evaluate(x)
    norm = kernels.violation_norm(layout.clip(constraints), beta)
    return kernels.penalty_value(objective, norm, penalty)


def clarke_subgrad(
    problem: Problem,
    x: PyTree,
    penalty: Scalar,
    *,
    beta: Scalar = 2.0,
    args: Any = (),
    key: Array | None = None,
) -> PyTree:
    """An element of Clarke's generalised gradient of `P_p`, shaped like `x` (equations 55 to 57).

        ∇f + p·Jᵀw,    w = sign(v)·(|v| / M)^(β−1)

    It is `∇f` at a feasible point. The arguments are those of `penalty_value`.

    >>> problem = ep.Problem(lambda x: x[0], eq=lambda x: x)
    >>> print(ep.clarke_subgrad(problem, jnp.array([3.0, 4.0]), 5.0))
    [4. 4.]
    """
    x = checks.as_point(x)
    evaluate, layout, penalty = _bind(problem, x, penalty, beta, args, key)
    constraints, pullback = jax.vjp(lambda z: evaluate(z)[1], x)
    grad_f = jax.grad(lambda z: evaluate(z)[0])(x)
    return kernels.clarke_subgrad(grad_f, layout.clip(constraints), pullback, beta).at(penalty)


def mirror_step(
    domain: PyTree, y: PyTree, grad: PyTree, step_size: Scalar
) -> tuple[PyTree, PyTree]:
    """One step of mirror descent (equations 27 and 28).

        y⁺ = y − γ·G,    x⁺ = mirror(y⁺)

    Args:
        domain: A domain, or a pytree prefix of domains.
        y: The dual point; `domain.to_dual(x)` gives one for a point `x`.
        grad: G, shaped like `y`.
        step_size: γ.

    Returns:
        `(x⁺, y⁺)`.

    >>> x, y = ep.mirror_step(ep.Box(0.0, 1.0), jnp.array([0.5]), jnp.array([2.0]), 0.5)
    >>> print(x, y)
    [0.] [-0.5]
    """
    y, grad = as_floats(checks.lists_to_arrays((y, grad)))
    return kernels.mirror_step(as_domain(domain), y, grad, step_size)


def penalty_update_test(
    grad_f: PyTree, grad_violation: PyTree, violation: Scalar, penalty: Scalar
) -> Array:
    """The test of Algorithm 1: the penalty must rise while `M > 0` and `t > 0`.

        t = M/p − ‖∇f + p·∇M‖²

    Args:
        grad_f: ∇f.
        grad_violation: ∇M, shaped like `grad_f`.
        violation: M.
        penalty: p.

    >>> print(ep.penalty_update_test(jnp.array([-2.0]), jnp.array([1.0]), 1.0, 2.0))
    0.5
    """
    grad_f, grad_violation = checks.as_point((grad_f, grad_violation), "grad_f")
    direction = tree.add_scaled(grad_f, penalty, grad_violation)
    return kernels.penalty_update_test(direction, violation, penalty)


def directional_derivative(
    problem: Problem,
    x: PyTree,
    direction: PyTree,
    penalty: Scalar,
    *,
    beta: Scalar = 2.0,
    args: Any = (),
    key: Array | None = None,
) -> Array:
    """The one-sided derivative of `P_p` at `x` along `direction` (equations 9, 10 and 13 to 16).

    It is exact at the kinks too. The other arguments are those of `penalty_value`.

    >>> problem = ep.Problem(lambda x: x, eq=lambda x: x)
    >>> print(ep.directional_derivative(problem, 0.0, -1.0, 3.0))
    2.0
    """
    x, direction = checks.as_point((x, direction))
    evaluate, layout, penalty = _bind(problem, x, penalty, beta, args, key)
    (_, constraints), (objective_slope, slopes) = jax.jvp(evaluate, (x,), (direction,))
    violation = layout.clip(constraints)
    rates = jnp.where(constraints == 0, jnp.abs(layout.clip(slopes)), jnp.sign(violation) * slopes)
    norm, weights = kernels.norm_and_weights(violation, beta)
    largest = jnp.abs(violation) == tree.max_abs(violation)
    steepest = jnp.max(rates, where=largest, initial=-jnp.inf)
    at_kinks = [kernels.norm_and_weights(rates, beta)[0], jnp.sum(rates), steepest]
    elsewhere = jnp.sum(jnp.abs(weights) * rates)
    slope = jnp.select([norm == 0, beta == 1, beta == jnp.inf], at_kinks, elsewhere)
    return objective_slope + penalty * slope


def fenchel_coupling(domain: PyTree, x: PyTree, y: PyTree) -> Array:
    """How far the dual point `y` is from the point `x` of X (definition 9).

        F(x, y) = h(x) + h*(y) − ⟨y, x⟩

    It is half the squared distance on `Reals()`, and the Kullback–Leibler divergence from
    `mirror(y)` on the entropic simplex.

    >>> print(ep.fenchel_coupling(ep.Reals(), jnp.array([3.0]), jnp.array([1.0])))
    2.0
    """
    domain = as_domain(domain)
    x, y = checks.as_point((x, y))
    # The image maximises the conjugate's objective, so its own change has no first-order effect.
    image = jax.lax.stop_gradient(domain.mirror(y))
    return domain.regularizer(x) - domain.regularizer(image) + tree.vdot(y, tree.sub(image, x))
