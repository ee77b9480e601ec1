"""Dense Cholesky factorisations. One that fails holds NaN."""

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support import interpreting
from epsmd_jax._src.support.reductions import sum_over

# Up to this size a LAPACK call for each member of a batch costs more than its arithmetic.
_LARGEST_SMALL = 12
_LARGEST_FUSED = 1024


def _is_written_out(size: int, largest: int) -> bool:
    return size <= largest and not interpreting.is_on()


def matvec(matrix: Array, vector: Array) -> Array:
    if _is_written_out(matrix.size, _LARGEST_FUSED):
        return sum_over(matrix * vector[None], 1)
    return jnp.matmul(matrix, vector, precision="highest")


def vecmat(vector: Array, matrix: Array) -> Array:
    if _is_written_out(matrix.size, _LARGEST_FUSED):
        return sum_over(matrix * vector[:, None], 0)
    return jnp.matmul(vector, matrix, precision="highest")


def gram(rows: Array, weights: Array) -> Array:
    """`rowsᵀ·diag(weights)·rows`."""
    weighted = rows * weights[:, None]
    if _is_written_out(rows.size * rows.shape[1], _LARGEST_FUSED):
        return sum_over(weighted[:, :, None] * rows[:, None, :], 0)
    return jnp.matmul(weighted.T, rows, precision="highest")


def _inverse_factor(matrix: Array) -> Array:
    """`L⁻¹`, where `L·Lᵀ` is the matrix: the row operations that turn it into `Lᵀ`, written out."""
    size = len(matrix)
    augmented = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    rows: list[Array] = []
    for pivot, row in enumerate(jnp.unstack(augmented)):
        for earlier in rows:
            row = jax.lax.sub(row, jax.lax.mul(earlier, jax.lax.index_in_dim(earlier, pivot)))
        rows.append(row / jnp.sqrt(jax.lax.index_in_dim(row, pivot)))
    return jnp.stack(rows)[:, size:]


def factor(matrix: Array) -> Array:
    if _is_written_out(len(matrix), _LARGEST_SMALL):
        return _inverse_factor(matrix)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve(factors: Array, rhs: Array) -> Array:
    if _is_written_out(len(factors), _LARGEST_SMALL):
        return vecmat(matvec(factors, rhs), factors)
    return jax.scipy.linalg.cho_solve((factors, True), rhs)
