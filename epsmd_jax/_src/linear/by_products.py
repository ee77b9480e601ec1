"""The Newton system by conjugate gradients, for a Hessian too large to form or to factorise.

The preconditioner is the same system with the Hessian cut down to a diagonal, so the rows are kept
exactly (Keller, Gould and Wathen, 2000).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.conjugate_gradients import CGState
from epsmd_jax._src.linear.kkt_solver import Functions, KKTSolver, Operator, Slopes
from epsmd_jax._src.support import hints, tree
from epsmd_jax._src.support.staging import batch_max

_SWEEPS, _PROBES = 6, 4
_MOST_ITERATIONS, _ITERATIONS_TO_TEST = 500, 30
_ACCURACY, _ACCURACY_TO_TEST = 1e-3, 1e-2


class _Factors(NamedTuple):
    inner: Any
    diagonal: Array
    shift: Array


class _Search(NamedTuple):
    cg: CGState  # On pairs `(d, y)`.
    descent: tuple[Array, Array]
    concave: Array


@dataclasses.dataclass(frozen=True)
class ByProducts(KKTSolver):
    """Its matrix H is only a diagonal of about the Hessian's size.

    Attributes:
        inner: Holds J, and factorises systems with a diagonal H.
        product: With the Hessian itself. A step sets it at each point.
    """

    inner: KKTSolver
    product: Operator = jnp.zeros_like

    def slopes(self, functions: Functions, point: Array) -> Slopes:
        return self.inner.slopes(functions, point)

    def apply(self, jacobian: Array, direction: Array) -> Array:
        return self.inner.apply(jacobian, direction)

    def transpose(self, jacobian: Array, weights: Array) -> Array:
        return self.inner.transpose(jacobian, weights)

    def diagonal(self, hessian: Array) -> Array:
        return hessian

    def apply_hessian(self, hessian: Array, direction: Array) -> Array:
        return self.product(direction)

    def hessian(self, product: Operator, like: Array) -> Array:
        """The diagonal that scales each row to length one, by Ruiz's sweeps on random products
        (Bradley and Murray, 2011). Each sweep halves the orders of magnitude between units."""

        def sweep(number: Array, diagonal: Array) -> Array:
            scaling, seeds = tree.nonzero(diagonal) ** -0.5, _PROBES * number + jnp.arange(_PROBES)
            images = jax.vmap(lambda seed: product(scaling * tree.scatter(like, seed)))(seeds)
            return jnp.mean(jnp.abs(images), axis=0) / scaling

        return jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(like))

    def factor(
        self, hessian: Array, shift: Array, jacobian: Array, softness: Array
    ) -> tuple[_Factors, Array]:
        """It counts as definite if a short search from an irregular start finds no way down."""
        inner, definite = self.inner.factor(hessian, shift, jacobian, softness)
        factors, zeros = _Factors(inner, hessian + shift, shift), jnp.zeros_like(softness)
        force = jnp.sqrt(factors.diagonal) * tree.scatter(shift, 7)
        search = self._search(
            factors, jacobian, softness, (force, zeros), _ACCURACY_TO_TEST, _ITERATIONS_TO_TEST
        )
        return factors, definite & ~search.concave

    def solve(
        self, factors: _Factors, jacobian: Array, softness: Array, a: Array, b: Array
    ) -> tuple[Array, Array]:
        search = self._search(factors, jacobian, softness, (a, b), _ACCURACY, _MOST_ITERATIONS)
        return search.cg.solution[0], search.cg.solution[1] + search.descent[1]

    def _search(
        self,
        factors: _Factors,
        jacobian: Array,
        softness: Array,
        sides: tuple[Array, Array],
        accuracy: float,
        limit: int,
    ) -> _Search:
        def precondition(a: Array, b: Array) -> tuple[tuple[Array, Array], Array]:
            d, y = self.inner.solve(factors.inner, jacobian, softness, a, b)
            return (d, y), tree.vdot(factors.diagonal * d, d)

        def descend(residual: Array) -> tuple[tuple[Array, Array], Array]:
            (d, y), size = precondition(residual, jnp.zeros_like(softness))
            return (d, y), size + tree.vdot(softness * y, y)

        first, scale = precondition(*sides)

        def is_unfinished(s: _Search) -> Array:
            return (s.cg.size > accuracy**2 * scale) & ~s.concave & (s.cg.iteration < limit)

        def iterate(s: _Search) -> _Search:
            (d, y), going = s.cg.direction, is_unfinished(s)
            image = self.product(d) + factors.shift * d
            bend = tree.vdot(d, image) + tree.vdot(softness * y, y)
            image += self.transpose(jacobian, y)
            stepped = _Search(*s.cg.advanced(s.cg.size / bend, (d, y), image, descend), s.concave)
            return tree.where(going & (bend > 0), stepped, s._replace(concave=s.concave | going))

        residual = (factors.diagonal - factors.shift) * first[0] - self.product(first[0])
        descent, size = descend(residual)
        cg = CGState(first, residual, descent, size, jnp.int32(0))
        start = _Search(cg, descent, jnp.asarray(False))
        with hints.repeats(_ITERATIONS_TO_TEST):
            return jax.lax.while_loop(lambda s: batch_max(is_unfinished(s)), iterate, start)
