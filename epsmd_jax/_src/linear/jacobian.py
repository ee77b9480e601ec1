"""The constraints' Jacobian: a matrix for few constraints, products for many."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear import linalg
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.reductions import unrolled_sum
from epsmd_jax._src.support.tree import PyTree

TreeOperator = Callable[[PyTree], PyTree]

_ALWAYS_DENSE = 16
_MOST_DENSE_ROWS = 128
_MOST_DENSE_ENTRIES = 2**21
_LARGEST_FUSED = 4096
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
            _contract(block, leaf.ravel()[: block.shape[1], None])[:, 0] for block, leaf in pairs
        )
        return sum(rest, first)

    def transpose(self, weights: Array) -> PyTree:
        def combine(leaf: Array) -> Array:
            if leaf.size > _LARGEST_FUSED:
                return jnp.tensordot(weights, leaf, 1, precision="highest")
            return unrolled_sum(_along_rows(weights, leaf) * leaf, 0)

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
        gram = jnp.asarray(sum(_contract(block, weighed.T) for block, weighed in pairs))
        diagonal = jnp.where(free, shift + linalg.damping(gram) * jnp.abs(jnp.diag(gram)), 1)
        solve = linalg.cholesky_solver(
            jnp.where(free[None] & free[:, None], gram, 0) + jnp.diag(diagonal)
        )
        return lambda rhs: solve(jnp.where(free, rhs, 0))


def _along_rows(weights: Array, leaf: Array) -> Array:
    return jnp.expand_dims(weights, range(1, leaf.ndim))


def _contract(left: Array, right: Array) -> Array:
    """A matrix product. Tiny ones fuse as sums, where batched matrix products are slow."""
    if left.size * right.shape[1] <= _LARGEST_FUSED:
        return unrolled_sum(left[:, None, :] * right.T[None], -1)
    return jnp.matmul(left, right, precision="highest")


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


Jacobian = DenseJacobian | MatrixFreeJacobian


def linearize(
    constraints: Callable[[PyTree], Array], x: PyTree, matrix_free: bool | None = None
) -> tuple[Array, Jacobian]:
    """The constraints' values and Jacobian at `x`. By default the size decides its form."""
    values, pullback = jax.vjp(constraints, x)
    if matrix_free is None:
        matrix_free = values.size > _ALWAYS_DENSE and (
            values.size > _MOST_DENSE_ROWS or values.size * tree.size(x) > _MOST_DENSE_ENTRIES
        )
    if matrix_free and values.size:
        # Differentiating the pullback works for a `custom_vjp` too, which has no forward mode.
        _, pushforward = jax.vjp(pullback, jnp.zeros_like(values))
        return values, MatrixFreeJacobian(lambda d: pushforward((d,))[0], lambda w: pullback(w)[0])
    (rows,) = jax.vmap(pullback)(jnp.eye(values.size, dtype=values.dtype))
    return values, DenseJacobian(rows)
