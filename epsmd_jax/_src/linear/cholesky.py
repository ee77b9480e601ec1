"""Dense Cholesky factorisations. One that fails holds NaN."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.support.reductions import sum_over

# Up to this size a LAPACK call for each member of a batch costs more than its arithmetic.
LARGEST_SMALL = 16
_LARGEST_FUSED = 1024


def matvec(matrix: Array, vector: Array) -> Array:
    if matrix.size <= _LARGEST_FUSED:
        return sum_over(matrix * vector[None], 1)
    return jnp.matmul(matrix, vector, precision="highest")


def vecmat(vector: Array, matrix: Array) -> Array:
    if matrix.size <= _LARGEST_FUSED:
        return sum_over(matrix * vector[:, None], 0)
    return jnp.matmul(vector, matrix, precision="highest")


def gram(rows: Array, weights: Array) -> Array:
    """`rowsᵀ·diag(weights)·rows`."""
    weighted = rows * weights[:, None]
    if rows.size * rows.shape[1] <= _LARGEST_FUSED:
        return sum_over(weighted[:, :, None] * rows[:, None, :], 0)
    return jnp.matmul(weighted.T, rows, precision="highest")


def inverse_factor(matrix: Array) -> Array:
    """`L⁻¹`, where `L·Lᵀ` is the matrix, by elimination in place."""
    index = np.arange(len(matrix))

    def eliminate(pivot: Array, work: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(work, pivot, allow_negative_indices=False)
        head = jax.lax.dynamic_index_in_dim(row, pivot, 1, allow_negative_indices=False)
        is_pivot = (index == pivot)[None]
        ratios = jnp.where((index > pivot)[:, None], row.T * (1 / head), 0)
        return jnp.where(is_pivot & (index > pivot)[:, None], -ratios, work - ratios * row)

    work = jax.lax.fori_loop(0, len(matrix) - 1, eliminate, matrix) if len(matrix) > 1 else matrix
    roots = jax.lax.rsqrt(sum_over(jnp.where(np.eye(len(matrix), dtype=bool), work, 0), 1))
    unit_lower = jnp.where(index[:, None] > index, work, np.eye(len(matrix), dtype=work.dtype))
    return unit_lower * roots[:, None]


def factor(matrix: Array) -> Array:
    if len(matrix) <= LARGEST_SMALL:
        return inverse_factor(matrix)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve(factors: Array, rhs: Array) -> Array:
    if len(factors) <= LARGEST_SMALL:
        return vecmat(matvec(factors, rhs), factors)
    return jax.scipy.linalg.cho_solve((factors, True), rhs)
