"""Solvers for symmetric positive definite systems."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support import interpreting, tree
from epsmd_jax._src.support.staging import when_any

Operator = Callable[[Array], Array]

_LARGEST_UNROLLED = 3


def damping(like: tree.PyTree) -> float:
    """A relative shift that keeps a singular Gram matrix definite after rounding."""
    return max(1e-12, 16 * tree.eps(like))


def cholesky_solver(matrix: Array) -> Operator:
    size = len(matrix)
    if size > _LARGEST_UNROLLED or interpreting.is_on():
        # Many nearly equal rows lose more to rounding than `damping` allows for.
        factor = jnp.linalg.cholesky(matrix)
        firmer = matrix + jnp.diag(size * damping(matrix) * jnp.diag(matrix))
        factor = when_any(jnp.isnan(factor[-1, -1]), lambda: jnp.linalg.cholesky(firmer), factor)
        return lambda rhs: jax.scipy.linalg.cho_solve((factor, True), rhs)

    # A LAPACK call for each member of a batch would cost more than the rest of the step.
    rows = [[matrix[i, j] for j in range(size)] for i in range(size)]
    for pivot in range(size):
        for i in range(pivot + 1, size):
            rows[i][pivot] /= rows[pivot][pivot]
            for j in range(pivot + 1, size):
                rows[i][j] -= rows[i][pivot] * rows[pivot][j]

    def solve(rhs: Array) -> Array:
        entries = [rhs[i] for i in range(size)]
        for i in range(size):
            for j in range(i):
                entries[i] -= rows[i][j] * entries[j]
        for i in reversed(range(size)):
            for j in range(i + 1, size):
                entries[i] -= rows[i][j] * entries[j]
            entries[i] /= rows[i][i]
        return jnp.stack(entries)

    return solve


def iterative_solver(product: Operator, diagonal: Array) -> Operator:
    """Conjugate gradients, preconditioned by an estimate of the diagonal."""
    tolerance = max(1e-9, 30 * tree.eps(diagonal))

    def solve(rhs: Array) -> Array:
        length = tree.nonzero(tree.max_abs(rhs))
        unit_solution, _ = jax.scipy.sparse.linalg.cg(
            product,
            rhs / length,
            tol=tolerance,
            maxiter=min(4 * rhs.size, 1000),
            M=lambda residual: residual / diagonal,
        )
        return length * unit_solution

    return solve


def spoilt_unless(is_sound: Array, rhs: Array, solution: Array) -> Array:
    """NaN for a solution that is not sound. Zeros still give zeros, so a user can mask it out."""
    return jnp.where(jnp.all(rhs == 0), 0, jnp.where(is_sound, solution, jnp.nan))
