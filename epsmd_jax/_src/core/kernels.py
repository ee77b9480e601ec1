"""The four kernels, on arrays. `interfaces/kernels.py` has their public forms, on a `Problem`.

They are the parts of the exact penalty `P_p = f + p·M`, with `M = ‖v‖_β` and `v = (h, max(g, 0))`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.support import PyTree, Scalar, checks, tree

Pullback = Callable[[Array], tuple[PyTree]]  # From w to Jᵀw.


class Subgradients(NamedTuple):
    """The parts of a subgradient, kept apart since the penalty test varies p."""

    objective: PyTree  # ∇f
    norm: Array  # M
    weights: Array  # w
    violation: PyTree  # ∇M

    def at(self, penalty: Scalar) -> PyTree:
        return tree.add_scaled(self.objective, penalty, self.violation)


def penalty_value(objective: Array, norm: Array, penalty: Scalar) -> Array:
    """`P_p`, from f and M (equation 4)."""
    return objective + penalty * norm


def clarke_subgrad(
    grad_f: PyTree, violation: Array, pullback: Pullback, beta: Scalar
) -> Subgradients:
    """Equations 55 to 57. Where `M = 0`, `∇M` is zero even if a constraint has no gradient."""
    norm, weights = norm_and_weights(violation, beta)
    (gradient,) = pullback(weights)
    gradient = tree.where(norm == 0, tree.zeros_like(gradient), gradient)
    return Subgradients(grad_f, norm, weights, gradient)


def mirror_step(
    domain: Domain, y: PyTree, grad: PyTree, step_size: Scalar
) -> tuple[PyTree, PyTree]:
    """The next point and dual point (equations 27 and 28)."""
    y_next = tree.add_scaled(y, -step_size, tree.cast_like(grad, y))
    return domain.mirror(y_next), y_next


def penalty_update_test(direction: PyTree, norm: Scalar, penalty: Scalar) -> Array:
    """`M/p − ‖∇f + p·∇M‖²`, which is above zero while p is too small (line 7 of Algorithm 1)."""
    return jnp.asarray(norm / penalty, tree.dtype(direction)) - tree.vdot(direction, direction)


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


def violation_norm(violation: Array, beta: Scalar = 2.0) -> Array:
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
