"""Hessian products, for any function that has a gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.linear.jacobian import TreeOperator
from epsmd_jax._src.support import PyTree, tree


def lagrangian(
    evaluate: Callable[[PyTree], tuple[Array, Array]], multipliers: Array
) -> Callable[[PyTree], Array]:
    def at(x: PyTree) -> Array:
        objective, values = evaluate(x)
        return objective + tree.vdot(multipliers, values)

    return at


def hessian_product(
    function: Callable[[PyTree], Array],
    x: PyTree,
    has_forward_mode: bool,
    x_scales: PyTree,
    confine: TreeOperator,
) -> TreeOperator:
    """Products with the Hessian at `x`. Entries that are not finite count as zero.

    Where JAX has no second derivative, as through a callback, gradients are differenced at points
    that `confine` keeps in the domain.
    """
    gradient = jax.grad(function)
    try:
        product = jax.linearize(gradient, x)[1] if has_forward_mode else _reversed(gradient, x)
    except (ValueError, NotImplementedError, TypeError):
        product = _differenced(gradient, x, x_scales, confine)
    return lambda direction: tree.finite_or_zero(product(direction))


def hessian(function: Callable[[PyTree], Array], x: PyTree, domain: Domain) -> TreeOperator:
    return hessian_product(function, x, False, domain._x_scales(x), domain.project)


def _reversed(gradient: TreeOperator, x: PyTree) -> TreeOperator:
    _, pullback = jax.vjp(gradient, x)
    jax.eval_shape(pullback, x)
    return lambda direction: pullback(direction)[0]


def _differenced(
    gradient: TreeOperator, x: PyTree, x_scales: PyTree, confine: TreeOperator
) -> TreeOperator:
    at_x = gradient(x)

    def product(direction: PyTree) -> PyTree:
        spacing = tree.eps(x) ** 0.5 / tree.nonzero(tree.max_abs(tree.div(direction, x_scales)))
        nearby = confine(tree.add_scaled(x, spacing, direction))
        return tree.scale(1 / spacing, tree.sub(gradient(nearby), at_x))

    return product


def is_steep_at_boundary(function: Callable[[PyTree], Array], x: PyTree, domain: Domain) -> Array:
    """Whether the gradient still changes within a hair of the entropic domain's boundary."""
    outside = tree.mul(domain._x_scales(x), tree.scale(1e3, tree.scatter(x, 5)))
    # Parts with no entropy stay put, since the function may be undefined far from `x` in them.
    shift = tree.sub(domain._lift(domain.project(tree.add(x, outside))), x)
    shift = tree.mul(shift, domain._entropic_entries(x))
    points = jax.tree.map(lambda a, d: jnp.stack([a + d, a + (1 - 1e-5) * d, a]), x, shift)
    gradients = jax.vmap(lambda z: jax.grad(function)(domain._lift(z)))(points)
    change = tree.max_abs(jax.tree.map(lambda g: g[0] - g[1], gradients))
    return ~(change <= 1e-3 * tree.max_abs(tree.finite_or_zero(gradients)))
