"""The exact penalty `P_p = f + p·M`, with `M = ‖v‖_β` and `v = (h, max(g, 0))`.

Each kernel has a core on arrays, which the methods call, and a public form that checks its input.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.support import checks, tree
from epsmd_jax._src.support.tree import PyTree, Scalar


def beta_requirement(beta: Scalar) -> checks.Requirement:
    return checks.Requirement(beta, lambda b: b >= 1, "`beta` must be 1 or more; 2 suits most uses")


def norm_and_weights(violation: Array, beta: Scalar) -> tuple[Array, Array]:
    """`M = ‖v‖_β` and `w = sign(v)·(|v|/M)^(β−1)`, so that `∇M = Jᵀw` (equations 55 to 57).

    For β = ∞ the largest entries share the weight equally. Both are zero where `v` is.
    """
    if violation.size <= 1:
        return tree.total(jnp.abs(violation)), jnp.sign(violation)
    if isinstance(beta, int | float) and beta == 2:
        norm = tree.norm(violation)
        return norm, violation / tree.nonzero(norm)
    beta = jnp.asarray(beta, violation.dtype)
    peak = jnp.max(jnp.abs(violation))
    ratios = jnp.abs(violation) / tree.nonzero(peak)
    powers = jnp.where(ratios == 1, 1, ratios ** (beta - 1))
    total = tree.nonzero(jnp.sum(powers * ratios))
    return peak * total ** (1 / beta), jnp.sign(violation) * powers / total ** (1 - 1 / beta)


def _norm(violation: Array, beta: Scalar) -> Array:
    """M, with the derivative of `clarke_subgrad`."""

    # A Python number keeps its shortcuts; a tracer may not be closed over.
    fixed, traced = (beta, None) if isinstance(beta, int | float) else (None, beta)

    def both(v: Array, power: Any) -> tuple[Array, Array]:
        return norm_and_weights(v, power if fixed is None else fixed)

    def with_slope(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        value, weights = both(*primals)
        return value, jnp.sum(tree.finite_or_zero(weights) * tangents[0])

    norm = jax.custom_jvp(lambda v, power: both(v, power)[0])
    norm.defjvp(with_slope)
    return norm(violation, traced)


def exact_penalty(objective: Array, violation: Array, penalty: Scalar, beta: Scalar = 2.0) -> Array:
    """The core of `penalty_value`, from f and v."""
    return objective + penalty * _norm(violation, beta)


class Subgradients(NamedTuple):
    """The core of `clarke_subgrad`. Its parts are kept apart, since the penalty test varies p."""

    objective: PyTree  # ∇f
    norm: Array  # M
    weights: Array  # w
    violation: PyTree  # ∇M

    @classmethod
    def of(
        cls,
        grad_f: PyTree,
        violation: Array,
        pullback: Callable[[Array], tuple[PyTree]],
        beta: Scalar,
    ) -> Self:
        """Where `M = 0`, `∇M` is zero even if a constraint has no gradient there."""
        norm, weights = norm_and_weights(violation, beta)
        (gradient,) = pullback(weights)
        return cls(
            grad_f, norm, weights, tree.where(norm == 0, tree.zeros_like(gradient), gradient)
        )

    def at(self, penalty: Scalar) -> PyTree:
        return tree.add_scaled(self.objective, penalty, self.violation)


def penalty_test(direction: PyTree, norm: Scalar, penalty: Scalar) -> Array:
    """The core of `penalty_update_test`, from `∇f + p·∇M` and M."""
    return jnp.asarray(norm / penalty, tree.dtype(direction)) - tree.vdot(direction, direction)


def _bind(
    problem: Problem, x: PyTree, penalty: Scalar, beta: Scalar, args: Any, key: Array | None
) -> tuple[Callable[[PyTree], tuple[Array, Array]], Layout, Array]:
    """The problem's values as a function of x, its layout, and `p` (NaN if a setting is bad)."""
    requirements = [checks.non_negative("penalty", penalty), beta_requirement(beta)]
    checks.enforce(requirements)
    model = Model(problem, checks.as_args(args), x)
    if key is None and model.expectations:
        raise ValueError("A problem with an `Expectation` needs `key=jax.random.key(0)`.")
    sample: Sample = {} if key is None else model.draw(checks.as_key(key))
    penalty = jnp.where(checks.all_hold(requirements), penalty, jnp.nan).astype(model.dtype)
    return (
        lambda point: model.evaluate(point, sample),
        model.layout_on(sample) if model.per_row else model.layout,
        penalty,
    )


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
    return exact_penalty(objective, layout.clip(constraints), penalty, beta)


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
    return Subgradients.of(grad_f, layout.clip(constraints), pullback, beta).at(penalty)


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
    return penalty_test(tree.add_scaled(grad_f, penalty, grad_violation), violation, penalty)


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
    norm, weights = norm_and_weights(violation, beta)
    largest = jnp.abs(violation) == tree.max_abs(violation)
    slope = jnp.select(
        [norm == 0, beta == 1, beta == jnp.inf],
        [
            norm_and_weights(rates, beta)[0],
            jnp.sum(rates),
            jnp.max(rates, where=largest, initial=-jnp.inf),
        ],
        jnp.sum(jnp.abs(weights) * rates),
    )
    return objective_slope + penalty * slope
