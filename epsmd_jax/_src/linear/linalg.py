"""Solvers for symmetric positive definite systems, and for the derivative of a root."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear import cholesky
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any

Operator = Callable[[Array], Array]


def damping(like: tree.PyTree) -> float:
    """A relative shift that keeps a singular Gram matrix definite after round-off."""
    return max(1e-12, 16 * tree.eps(like))


def cholesky_solver(matrix: Array) -> Operator:
    # Many nearly equal rows lose more to round-off than `damping` allows for.
    factors = cholesky.factor(matrix)
    firmer = matrix + jnp.diag(len(matrix) * damping(matrix) * jnp.diag(matrix))
    factors = when_any(jnp.isnan(factors[-1, -1]), lambda: cholesky.factor(firmer), factors)
    return functools.partial(cholesky.solve, factors)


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


def root_response(
    residual: Callable[[Array, tree.PyTree], Array],
    root: Array,
    inputs: tree.PyTree,
    solve: Callable[[Array, Operator, Array], Array],
    symmetric: bool = False,
) -> Callable[[tree.PyTree], Array]:
    """How a root moves with the inputs, by the implicit function theorem.

    `solve` gets what is left of the residual, a product with its Jacobian, and a right-hand side.
    """
    left, product = jax.linearize(lambda z: residual(z, inputs), root)
    inverse = functools.partial(solve, jax.lax.stop_gradient(left))

    def respond(change: tree.PyTree) -> Array:
        _, push = jax.jvp(functools.partial(residual, root), (inputs,), (change,))
        return jax.lax.custom_linear_solve(product, -push, inverse, inverse, symmetric)

    return respond


def spoilt_unless(is_sound: Array, rhs: Array, solution: Array) -> Array:
    """NaN for a solution that is not sound. Zeros still give zeros, so a user can mask it out."""
    return jnp.where(jnp.all(rhs == 0), 0, jnp.where(is_sound, solution, jnp.nan))
