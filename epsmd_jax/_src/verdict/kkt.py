"""Feasibility and stationarity, with tolerances that ignore units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain, Reals
from epsmd_jax._src.domains.moves import mirrored, unblocked
from epsmd_jax._src.linear.jacobian import Jacobian, TreeOperator
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import PyTree, Scalar, tree


class Rows(NamedTuple):
    """For each constraint: its natural unit, its round-off error, and its tolerance."""

    norms: Array
    round_off: Array
    tolerance: Array


def precision(like: PyTree) -> float:
    """The default relative accuracy of stationarity."""
    return 1e-8 if tree.eps(like) < 1e-10 else 3e-5


def measure_rows(
    x: PyTree, x_scales: PyTree, values: Array, jacobian: Jacobian, requested: Scalar | None
) -> Rows:
    # Including the value keeps the unit sound where a gradient vanishes.
    norms = jnp.maximum(jacobian.row_norms(x_scales), jnp.abs(values))
    round_off = tree.eps(x) * (jacobian.term_sizes(x) + jnp.abs(values))
    return Rows(norms, round_off, row_tolerance(norms, round_off, requested))


def row_tolerance(norms: Array, round_off: Array, requested: Scalar | None) -> Array:
    if requested is not None:
        return jnp.full_like(norms, requested)
    base = 1e-9 if tree.eps(norms) < 1e-10 else 1e-6
    # A row that fades with its own gradient, as an exponential does, holds before it underflows.
    return jnp.maximum(base * jnp.clip(norms, tree.tiny(norms) ** 0.35, 1), 4 * round_off)


class Curvature(NamedTuple):
    """How much the Lagrangian's gradient changes over a move the size of x, and of `x_scales`."""

    over_x: PyTree
    over_x_scales: PyTree


def probe_curvature(
    hessian: TreeOperator, domain: Domain, x: PyTree, x_scales: PyTree
) -> Curvature:
    probe = tree.scatter(x, 1)
    moves = tree.mul(probe, x), mirrored(domain, x, tree.mul(probe, x_scales))
    return Curvature(*(jax.tree.map(jnp.abs, hessian(move)) for move in moves))


def gradient_limit(
    x_scales: PyTree,
    gradient: PyTree,
    curvature: Curvature,
    relative: float,
) -> PyTree:
    """Each entry's tolerance is `relative` to its own gradient and curvature, above round-off."""
    own = jax.tree.map(lambda g, h: jnp.abs(g) + h, gradient, curvature.over_x)
    largest = tree.max_abs(tree.mul(own, x_scales))
    steepest = tree.max_abs(tree.mul(gradient, x_scales))
    floor = 16 * tree.eps(x_scales) * largest + 1e-2 * relative * steepest

    def tolerance(own: Array, over_x_scales: Array, size: Array) -> Array:
        return relative * own + relative**1.5 * over_x_scales + floor / size

    return jax.tree.map(tolerance, own, curvature.over_x_scales, x_scales)


def is_stationary(
    domain: Domain,
    x: PyTree,
    gradient: PyTree,
    x_scales: PyTree,
    limit: PyTree,
    asked: Scalar | None,
) -> Array:
    """Whether the part of `∇L` that X lets through is within the `limit`, or what was `asked`."""
    if asked is not None:
        return stationarity(domain, x, gradient) <= asked
    if not isinstance(domain, Reals):
        slopes = jax.tree.map(lambda g, most: tree.nonzero(jnp.abs(g) + most), gradient, limit)
        gradient = unblocked(domain, x, gradient, domain._admissible(tree.div(x_scales, slopes)))
    return tree.every(jax.tree.map(lambda g, most: jnp.abs(g) <= most, gradient, limit))


def stationarity(domain: Domain, x: PyTree, lagrangian_gradient: PyTree) -> Array:
    """The largest entry of the part of `∇L` that X lets through, over a long move."""
    if isinstance(domain, Reals):
        return tree.max_abs(lagrangian_gradient)
    x_scales = domain._x_scales(x)
    force = tree.nonzero(tree.max_abs(tree.mul(lagrangian_gradient, x_scales)))
    metric = domain._admissible(tree.scale(1 / force, tree.mul(x_scales, x_scales)))
    return tree.max_abs(unblocked(domain, x, lagrangian_gradient, metric))


def complementary(multipliers: Array, values: Array, tolerance: Array, is_eq: Array) -> Array:
    """Zeroes the multipliers of slack inequalities, so that stationarity covers complementarity."""
    return jnp.where(is_eq | (values >= -tolerance), multipliers, 0)


def forgone(multipliers: Array, values: Array, tolerance: Array, layout: Layout) -> Array:
    """The objective that is given up by room under inequalities that have a multiplier."""
    return tree.vdot(multipliers, jnp.where(layout.is_eq, 0, jnp.maximum(-values - tolerance, 0)))
