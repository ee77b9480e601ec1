"""Small moves that stay in the domain."""

import jax
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.support import PyTree, tree


def random_inward(domain: Domain, x: PyTree, seed: int | Array) -> PyTree:
    """An irregular direction as long as the domain's sizes, pointing into X from its boundary."""
    direction = tree.mul(domain._x_scales(x), tree.scatter(x, seed))
    ahead, behind = (domain.project(tree.add_scaled(x, t, direction)) for t in (2e-3, -1e-3))
    return tree.scale(1e3, tree.add(tree.sub(ahead, x), tree.sub(behind, x)))


def perturb(domain: Domain, x: PyTree, seed: int | Array = 2) -> PyTree:
    """A point of X beside `x`, for when `x` has no useful gradient, as a norm at zero."""
    return domain._enter(tree.add_scaled(x, 1e-4, random_inward(domain, x, seed)))


def distance(x: PyTree, other: PyTree, x_scales: PyTree) -> Array:
    return tree.max_abs(tree.div(tree.sub(other, x), x_scales))


def keep_inside(domain: Domain, x: PyTree) -> PyTree:
    """`x` itself if it is in X up to rounding, and otherwise a start near it."""
    outside = distance(x, domain.project(x), domain._x_scales(x)) > 100 * tree.eps(x)
    return tree.where(outside, domain._enter(x), x)


def mirrored(domain: Domain, x: PyTree, direction: PyTree) -> PyTree:
    """The move that a dual step along `direction` makes: small where an entropic weight is."""
    if domain._is_euclidean:
        return direction
    return jax.jvp(domain.mirror, (domain.to_dual(x),), (direction,))[1]


def unblocked(domain: Domain, x: PyTree, gradient: PyTree, metric: PyTree) -> PyTree:
    """`(x − Π(x − t·G))/t`, written so that it is exactly G where X does not interfere."""
    trial = tree.sub(x, tree.mul(metric, gradient))
    return tree.add(gradient, tree.div(tree.sub(trial, domain.project(trial)), metric))
