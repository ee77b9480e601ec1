"""The constraints' Jacobian: a matrix for few constraints, products for many."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear import cholesky, linalg
from epsmd_jax._src.linear.kkt_solver import (
    KKTSolver,
    dual_regularization,
    products,
    without_dual_regularization,
)
from epsmd_jax._src.support import PyTree, hints, tree

TreeOperator = Callable[[PyTree], PyTree]

_ALWAYS_DENSE = 16
_MOST_DENSE_ROWS = 128
_MOST_DENSE_ENTRIES = 2**21
_NORM_PROBES = 6


@dataclasses.dataclass(frozen=True)
class DenseJacobian:
    """`rows` is shaped like x, with one more leading axis over the constraints."""

    rows: PyTree

    def _blocks(self) -> list[Array]:
        return [
            leaf.reshape(len(leaf), -1 if leaf.size else 0) for leaf in jax.tree.leaves(self.rows)
        ]

    def apply(self, direction: PyTree) -> Array:
        pairs = zip(self._blocks(), jax.tree.leaves(direction), strict=True)
        first, *rest = (
            cholesky.product(block, leaf.ravel()[: block.shape[1], None])[:, 0]
            for block, leaf in pairs
        )
        return sum(rest, first)

    def transpose(self, weights: Array) -> PyTree:
        def combine(leaf: Array) -> Array:
            return jnp.tensordot(weights, leaf, 1, precision="highest")

        return jax.tree.map(combine, self.rows)

    def scaled(self, factors: Array) -> Self:
        return type(self)(jax.tree.map(lambda leaf: _along_rows(factors, leaf) * leaf, self.rows))

    def row_norms(self, sizes: PyTree) -> Array:
        return jax.vmap(lambda row: tree.norm(tree.mul(row, sizes)))(self.rows)

    def term_sizes(self, x: PyTree) -> Array:
        """`Σⱼ |Jᵢⱼ xⱼ|`: how large the terms are that each constraint adds up."""
        return DenseJacobian(jax.tree.map(jnp.abs, self.rows)).apply(jax.tree.map(jnp.abs, x))

    def gram_solver(self, weigh: TreeOperator, free: Array, shift: Array) -> linalg.Operator:
        """Solves `(J W Jᵀ + shift) a = b` on the `free` rows; `a` is zero on the others."""
        pairs = zip(
            self._blocks(), DenseJacobian(jax.vmap(weigh)(self.rows))._blocks(), strict=True
        )
        gram = jnp.asarray(sum(cholesky.product(block, weighed.T) for block, weighed in pairs))
        diagonal = jnp.where(free, shift + linalg.damping(gram) * jnp.abs(jnp.diag(gram)), 1)
        solve = linalg.cholesky_solver(
            jnp.where(free[None] & free[:, None], gram, 0) + jnp.diag(diagonal)
        )
        return lambda rhs: solve(jnp.where(free, rhs, 0))


def _along_rows(weights: Array, leaf: Array) -> Array:
    return jnp.expand_dims(weights, range(1, leaf.ndim))


@dataclasses.dataclass(frozen=True)
class MatrixFreeJacobian:
    """The same operations from Jacobian products alone, in memory linear in n + m."""

    apply: Callable[[PyTree], Array]
    transpose: Callable[[Array], PyTree]

    def scaled(self, factors: Array) -> Self:
        return type(self)(lambda d: factors * self.apply(d), lambda w: self.transpose(factors * w))

    def row_norms(self, sizes: PyTree) -> Array:
        """An estimate from sign probes; exact for a row with one entry."""

        def accumulate(seed: Array, total: Array) -> Array:
            signs = jax.tree.map(jnp.sign, tree.scatter(sizes, seed))
            return jnp.hypot(total, self.apply(tree.mul(signs, sizes)))

        # Signs can cancel in every probe; unequal magnitudes cannot.
        uneven = jnp.abs(self.apply(tree.mul(tree.scatter(sizes, _NORM_PROBES), sizes)))
        total = jax.lax.fori_loop(0, _NORM_PROBES, accumulate, jnp.zeros_like(uneven))
        return jnp.maximum(total / _NORM_PROBES**0.5, uneven / 2)

    def term_sizes(self, x: PyTree) -> Array:
        return jnp.maximum(
            jnp.abs(self.apply(x)), jnp.abs(self.apply(tree.mul(tree.scatter(x, 0), x)))
        )

    def gram_solver(self, weigh: TreeOperator, free: Array, shift: Array) -> linalg.Operator:
        def gram(weights: Array) -> Array:
            return jnp.where(
                free, self.apply(weigh(self.transpose(jnp.where(free, weights, 0)))), 0
            )

        # Separable constraints have a diagonal Gram matrix, which two products reveal.
        probe = tree.scatter(free.astype(shift.dtype), 0)
        row_sums, image = gram(jnp.ones_like(probe)), gram(probe)
        separable = jnp.all(jnp.abs(image - row_sums * probe) <= 1e-4 * jnp.abs(image))
        diagonal = jnp.where(
            separable, row_sums, jnp.sum(image * probe) / jnp.maximum(free.sum(), 1)
        )
        shifts = shift + linalg.damping(probe) * jnp.abs(diagonal)
        solve = linalg.iterative_solver(lambda w: gram(w) + shifts * w, jnp.abs(diagonal) + shifts)
        return lambda rhs: solve(jnp.where(free, rhs, 0))


@dataclasses.dataclass(frozen=True)
class FactoredJacobian:
    """Many rows, held and factorised by a `KKTSolver`. Its Gram matrix has diagonal weights."""

    kkt_solver: KKTSolver
    entries: Array
    unravel: Callable[[Array], PyTree]
    factors: Array  # On the rows.

    def apply(self, direction: PyTree) -> Array:
        return self.factors * self.kkt_solver.apply(self.entries, tree.ravel(direction)[0])

    def transpose(self, weights: Array) -> PyTree:
        return self.unravel(self.kkt_solver.transpose(self.entries, self.factors * weights))

    def scaled(self, factors: Array) -> Self:
        return dataclasses.replace(self, factors=self.factors * factors)

    def row_norms(self, sizes: PyTree) -> Array:
        return self.factors * jnp.sqrt(
            self.kkt_solver.apply(self.entries**2, tree.ravel(sizes)[0] ** 2)
        )

    def term_sizes(self, x: PyTree) -> Array:
        return self.factors * self.kkt_solver.apply(
            jnp.abs(self.entries), jnp.abs(tree.ravel(x)[0])
        )

    def gram_solver(self, weigh: TreeOperator, free: Array, shift: Array) -> linalg.Operator:
        kkt_solver, eps = self.kkt_solver, tree.eps(shift)
        weights = tree.ravel(weigh(tree.ones_like(self.transpose(self.factors))))[0]
        weights = jnp.maximum(weights, eps * tree.nonzero(tree.max_abs(weights)))
        diagonal = tree.nonzero(kkt_solver.apply(self.entries**2, weights))
        extra = dual_regularization(shift) * diagonal
        softness = jnp.where(free, shift / self.factors**2 + extra, diagonal / eps)
        flat = kkt_solver.hessian(jnp.zeros_like, weights)
        factors, _ = kkt_solver.factor(flat, 1 / weights, self.entries, softness)
        solver = functools.partial(kkt_solver.solve, factors, self.entries, softness)

        def solve(rhs: Array) -> Array:
            b = jnp.where(free, -rhs / self.factors, 0)
            _, y = without_dual_regularization(solver, extra, eps**0.5 * jnp.abs(b))(
                jnp.zeros_like(weights), b
            )
            return jnp.where(free, y / self.factors, 0)

        return solve


Jacobian = DenseJacobian | MatrixFreeJacobian | FactoredJacobian


def prefers_products(rows: int, size: int) -> bool:
    """Whether a `DenseJacobian` and its Gram matrix would cost too much."""
    return rows > _ALWAYS_DENSE and (rows > _MOST_DENSE_ROWS or rows * size > _MOST_DENSE_ENTRIES)


def factored(
    kkt_solver: KKTSolver, constraints: Callable[[PyTree], Array], x: PyTree
) -> tuple[Array, Jacobian]:
    point, unravel = tree.ravel(x)
    slopes = kkt_solver.slopes(lambda z: (jnp.zeros((), z.dtype), constraints(unravel(z))), point)
    return slopes.values, FactoredJacobian(
        kkt_solver, slopes.jacobian, unravel, jnp.ones_like(slopes.values)
    )


def linearize(
    constraints: Callable[[PyTree], Array], x: PyTree, matrix_free: bool | None = None
) -> tuple[Array, Jacobian]:
    """The constraints' values and Jacobian at `x`. By default the size decides its form."""
    count = jax.eval_shape(constraints, x).size
    if matrix_free is None:
        matrix_free = prefers_products(count, tree.size(x))
    if matrix_free and count:
        values, pullback = jax.vjp(constraints, x)
        # Differentiating the pullback works for a `custom_vjp` too, which has no forward mode.
        _, pushforward = jax.vjp(pullback, jnp.zeros_like(values))
        return values, MatrixFreeJacobian(lambda d: pushforward((d,))[0], lambda w: pullback(w)[0])

    def dense() -> tuple[Array, PyTree]:
        values, pullback = jax.vjp(constraints, x)
        return values, products(lambda seed: pullback(seed)[0], jnp.eye(count, dtype=values.dtype))

    values, rows = hints.as_piece(dense)
    return values, DenseJacobian(rows)
