"""The stopping test: feasibility and stationarity, with tolerances that ignore units."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain, Reals
from epsmd_jax._src.domains.moves import mirrored
from epsmd_jax._src.linear.jacobian import Jacobian, TreeOperator
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree, Scalar


class Rows(NamedTuple):
    """For each constraint: its natural unit, its rounding error, and its tolerance."""

    units: Array
    rounding: Array
    tolerance: Array


class Limits(NamedTuple):
    """The residual `(x − Π(x − t·∇L))/t`, with `t = metric`, must stay within `tolerance`."""

    metric: PyTree
    tolerance: PyTree


class Certificate(NamedTuple):
    """What is known about a final point."""

    x: PyTree
    objective: Array
    constraints: Array
    multipliers: Array
    stationarity: Array
    feasibility_tolerance: Array
    stationary: Array
    stuck: Array | bool = False  # No step nearby lowers the violation.
    suboptimality: Array | float = float("inf")
    draws: Array | int = 0
    inexact: Array | bool = False  # The rows are nearly met, as closely as the model allows.
    unproven: Array | bool = False  # The data cannot show the confidence asked for.

    def at(self, x: PyTree, objective: Array, constraints: Array) -> Self:
        """For another point, of whose optimality nothing is known."""
        unknown = jnp.full_like(objective, jnp.inf)
        return self._replace(
            x=x,
            objective=objective,
            constraints=constraints,
            stationarity=unknown,
            stationary=jnp.asarray(False),
            suboptimality=unknown,
        )

    def is_feasible(self, layout: Layout) -> Array:
        return ~(jnp.any(self.violated(layout)) | self.unproven)

    def violated(self, layout: Layout) -> Array:
        return ~(jnp.abs(layout.clip(self.constraints)) <= self.feasibility_tolerance)


def precision(like: PyTree) -> float:
    """The default relative accuracy of stationarity."""
    return 1e-8 if tree.eps(like) < 1e-10 else 3e-5


def measure_rows(
    x: PyTree, sizes: PyTree, values: Array, jacobian: Jacobian, requested: Scalar | None
) -> Rows:
    # Including the value keeps the unit sound where a gradient vanishes.
    units = jnp.maximum(jacobian.row_norms(sizes), jnp.abs(values))
    rounding = tree.eps(x) * (jacobian.term_sizes(x) + jnp.abs(values))
    return Rows(units, rounding, row_tolerance(units, rounding, requested))


def row_tolerance(units: Array, rounding: Array, requested: Scalar | None) -> Array:
    if requested is not None:
        return jnp.full_like(units, requested)
    base = 1e-9 if tree.eps(units) < 1e-10 else 1e-6
    return jnp.maximum(base * jnp.minimum(units, 1), 4 * rounding)


class Curvature(NamedTuple):
    """How much the Lagrangian's gradient changes over a move the size of x, and of `sizes`."""

    over_x: PyTree
    over_sizes: PyTree


def probe_curvature(hessian: TreeOperator, domain: Domain, x: PyTree, sizes: PyTree) -> Curvature:
    probe = tree.scatter(x, 1)
    moves = tree.mul(probe, x), mirrored(domain, x, tree.mul(probe, sizes))
    return Curvature(*(jax.tree.map(jnp.abs, hessian(move)) for move in moves))


def stationarity_limits(
    domain: Domain,
    sizes: PyTree,
    gradient: PyTree,
    curvature: Curvature,
    relative: float,
    requested: Scalar | None,
) -> Limits:
    """Each entry's tolerance is `relative` to its own gradient and curvature, above rounding."""
    own = jax.tree.map(lambda g, h: jnp.abs(g) + h, gradient, curvature.over_x)
    stiffness = tree.max_abs(tree.mul(curvature.over_sizes, sizes))
    largest = tree.max_abs(tree.mul(own, sizes))
    force = jnp.maximum(largest, relative * stiffness)
    metric = domain._admissible(
        tree.scale(1 / jnp.where(force > 0, force, 1), tree.mul(sizes, sizes))
    )
    if requested is not None:
        return Limits(metric, jax.tree.map(lambda leaf: jnp.full_like(leaf, requested), sizes))
    steepest = tree.max_abs(tree.mul(gradient, sizes))
    floor = 16 * tree.eps(sizes) * largest + 1e-2 * relative * steepest

    def tolerance(own: Array, over_sizes: Array, size: Array) -> Array:
        return relative * own + relative**1.5 * over_sizes + floor / size

    return Limits(metric, jax.tree.map(tolerance, own, curvature.over_sizes, sizes))


def stationarity(
    domain: Domain, x: PyTree, lagrangian_gradient: PyTree, limits: Limits
) -> tuple[Array, Array]:
    """The largest entry of the part of `∇L` that X lets through, and whether all are in limits."""
    residual = unblocked(domain, x, lagrangian_gradient, limits.metric)
    within = jax.tree.map(lambda r, limit: jnp.abs(r) <= limit, residual, limits.tolerance)
    return tree.max_abs(residual), tree.every(within)


def stationarity_at(domain: Domain, x: PyTree, lagrangian_gradient: PyTree) -> Array:
    """The largest entry of the part of `∇L` that X lets through, over a long move."""
    if isinstance(domain, Reals):
        return tree.max_abs(lagrangian_gradient)
    sizes = domain._sizes(x)
    force = tree.nonzero(tree.max_abs(tree.mul(lagrangian_gradient, sizes)))
    metric = domain._admissible(tree.scale(1 / force, tree.mul(sizes, sizes)))
    return tree.max_abs(unblocked(domain, x, lagrangian_gradient, metric))


def unblocked(domain: Domain, x: PyTree, gradient: PyTree, metric: PyTree) -> PyTree:
    """`(x − Π(x − t·G))/t`, written so that it is exactly G where X does not interfere."""
    trial = tree.sub(x, tree.mul(metric, gradient))
    return tree.add(gradient, tree.div(tree.sub(trial, domain.project(trial)), metric))


def complementary(multipliers: Array, values: Array, tolerance: Array, is_eq: Array) -> Array:
    """Zeroes the multipliers of slack inequalities, so that stationarity covers complementarity."""
    return jnp.where(is_eq | (values >= -tolerance), multipliers, 0)
