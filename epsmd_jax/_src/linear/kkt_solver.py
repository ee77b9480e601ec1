"""What a step needs from its linear algebra: derivatives as matrices, and the Newton system.

    (H + diag(shift))·d + Jᵀ·y = a
            J·d − softness·y = b

Eliminating y leaves `H + diag(shift) + Jᵀ·J/softness`, which is positive definite exactly when the
step leads to a minimum. So a Cholesky factorisation both solves the system and tests the curvature.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.linear.conjugate_gradients import CGState
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import until_all_done

Functions = Callable[[Array], tuple[Array, Array]]
Operator = Callable[[Array], Array]
Solver = Callable[[Array, Array], tuple[Array, Array]]

_MOST_REFINEMENTS = 30
REFINED = 1e-3
_ALWAYS_AT_ONCE, _MOST_AT_ONCE = 32, 128
_CACHED_NUMBERS = 2**16


class Slopes(NamedTuple):
    """The objective and constraints at a point, with their first derivatives."""

    objective: Array
    gradient: Array
    values: Array
    jacobian: Array

    def weighted(self, weight: Array | None) -> Self:
        """With a factor on the objective."""
        if weight is None:
            return self
        return self._replace(objective=weight * self.objective, gradient=weight * self.gradient)


class KKTSolver(abc.ABC):
    """One way to store and factorise. A matrix is a plain array of its entries."""

    @abc.abstractmethod
    def slopes(self, functions: Functions, point: Array) -> Slopes: ...

    @abc.abstractmethod
    def hessian(self, product: Operator, like: Array) -> Array:
        """The matrix, from products with it."""

    @abc.abstractmethod
    def apply(self, jacobian: Array, direction: Array) -> Array: ...

    @abc.abstractmethod
    def transpose(self, jacobian: Array, weights: Array) -> Array: ...

    @abc.abstractmethod
    def diagonal(self, hessian: Array) -> Array: ...

    @abc.abstractmethod
    def apply_hessian(self, hessian: Array, direction: Array) -> Array: ...

    @abc.abstractmethod
    def factor(
        self, hessian: Array, shift: Array, jacobian: Array, softness: Array
    ) -> tuple[Any, Array]:
        """The factors, and whether the matrix was positive definite."""

    @abc.abstractmethod
    def solve(self, factors: Any, jacobian: Array, softness: Array, a: Array, b: Array) -> Any:
        """`(d, y)`."""

    def _condensed(
        self, inverse: Operator, jacobian: Array, weights: Array, a: Array, b: Array
    ) -> tuple[Array, Array]:
        """`(d, y)`, given the inverse of the matrix that has `Jᵀ·weights·J` added."""
        direction = inverse(a + self.transpose(jacobian, weights * b))
        return direction, weights * (self.apply(jacobian, direction) - b)


def dual_regularization(like: Array) -> float:
    """The relative softness that each row needs, for a factorisation to keep H's and J's digits."""
    return 1e-9 if tree.eps(like) < 1e-10 else 1e-3


def _group_size(operator: Callable[[Array], Any], seeds: Array) -> int:
    """On a CPU, products with large intermediates are quickest a few at a time, in the cache."""
    if len(seeds) <= _ALWAYS_AT_ONCE or jax.default_backend() != "cpu":
        return _MOST_AT_ONCE
    largest = jaxprs.largest_array(jax.make_jaxpr(operator)(seeds[0]))
    return max(1, min(_CACHED_NUMBERS // largest, _MOST_AT_ONCE))


def products(operator: Callable[[Array], Any], seeds: Array) -> Any:
    """`operator` on each row of `seeds`, in groups that bound the memory."""
    groups = -(-len(seeds) // _group_size(operator, seeds))
    if groups <= 1:
        return jax.vmap(operator)(seeds)
    if groups == len(seeds):
        return jax.lax.map(operator, seeds)
    padded = jnp.pad(seeds, ((0, -len(seeds) % groups), (0, 0))).reshape(groups, -1, seeds.shape[1])
    images = jax.lax.map(jax.vmap(operator), padded)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(seeds)], images)


class _Refinement(NamedTuple):
    search: CGState
    done: Array


def without_dual_regularization(
    solve: Solver, extra: Array, negligible: Array, share: float | Array = REFINED
) -> Solver:
    """A solver for the system whose softness is that of `solve` less `extra`.

    A factorisation needs some softness in every row, or round-off swamps H. That blunts only the
    few directions in which J is nearly singular, and conjugate gradients on y recover those. They
    stop once the error in each row is `negligible`, or this `share` of the right-hand side.
    """

    def refined(a: Array, b: Array) -> tuple[Array, Array]:
        allowed = jnp.maximum(jnp.sqrt(extra * tree.max_abs((share * b) ** 2 / extra)), negligible)

        def iterate(carry: _Refinement) -> _Refinement:
            s, first = carry.search, carry.search.iteration == 0
            move = solve(jnp.where(first, a, 0), jnp.where(first, b, -extra * s.direction))
            image = s.direction - move[1]
            bend = tree.vdot(extra * s.direction, image)
            length = jnp.where(first, 1, jnp.where(carry.done | ~(bend > 0), 0, s.size / bend))
            s, _ = s.advanced(length, move, image, lambda r: (r, tree.vdot(extra * r, r)))
            is_accurate = ~jnp.any(jnp.abs(extra * s.residual) > allowed)
            return _Refinement(s, (length == 0) | is_accurate | (s.iteration > _MOST_REFINEMENTS))

        zeros, zero = jnp.zeros_like(b), jnp.zeros((), b.dtype)
        start = CGState((jnp.zeros_like(a), zeros), zeros, zeros, zero, jnp.int32(0))
        return until_all_done(iterate, _Refinement(start, jnp.asarray(False))).search.solution

    return refined
