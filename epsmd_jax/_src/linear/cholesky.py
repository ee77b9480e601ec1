"""Dense Cholesky factorisations, and products at full precision. A failed factor holds NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from epsmd_jax._src.support import hints, tree

# Up to this size, a compiled program's call to LAPACK costs more than its arithmetic.
_LARGEST_INVERTED = 32


def product(left: Array, right: Array) -> Array:
    return jax.lax.dot(left, right, precision="highest")


def gram(rows: Array, weights: Array) -> Array:
    """`rowsᵀ·diag(weights)·rows`."""
    summed = ((0,), (0,)), ((), ())
    return jax.lax.dot_general(rows * weights[:, None], rows, summed, precision="highest")


def _inverse_by_lapack(matrix: np.ndarray) -> np.ndarray:
    factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), dtype=matrix.dtype)
    upper, failed = factorise(matrix.T)
    return np.full_like(matrix, np.nan) if failed else invert(upper)[0].T


@hints.with_host_version(_inverse_by_lapack)
def _inverse_factor(matrix: Array) -> Array:
    """`L⁻¹`, where `L·Lᵀ` is the matrix: the row operations that turn it into `Lᵀ`.

    They gather in the columns that have been eliminated.
    """
    size = len(matrix)
    order = jnp.arange(size, dtype=jnp.int32)

    def eliminate(rows: Array, pivot: Array) -> tuple[Array, Array]:
        row = tree.row(rows, pivot)
        root = jnp.sqrt(jax.lax.dynamic_index_in_dim(row, pivot, allow_negative_indices=False))
        row = jnp.where(order == pivot, 1, row) / root
        ratios = jnp.where(order > pivot, row, 0)
        rest = rows * (order != pivot)[None] - ratios[:, None] * row[None]
        return rest, jnp.where(order > pivot, 0, row)

    return jax.lax.scan(eliminate, matrix, order)[1]


def factor(matrix: Array) -> Array:
    if 0 < len(matrix) <= _LARGEST_INVERTED:
        return _inverse_factor(matrix)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve(factors: Array, rhs: Array) -> Array:
    if len(factors) <= _LARGEST_INVERTED:
        return product(product(factors, rhs), factors)
    return jax.scipy.linalg.cho_solve((factors, True), rhs)
