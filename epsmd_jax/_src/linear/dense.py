"""Derivatives as full matrices."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear import cholesky
from epsmd_jax._src.linear.kkt_solver import Functions, KKTSolver, Operator, Slopes, products
from epsmd_jax._src.support import tree


@dataclasses.dataclass(frozen=True)
class Dense(KKTSolver):
    has_forward_mode: bool

    def slopes(self, functions: Functions, point: Array) -> Slopes:
        (objective, values), gradient = jax.value_and_grad(functions, has_aux=True)(point)
        if self.has_forward_mode and values.size > point.size:
            _, pushforward = jax.linearize(lambda z: functions(z)[1], point)
            jacobian = products(pushforward, jnp.eye(point.size, dtype=point.dtype)).T
        else:
            _, pullback = jax.vjp(lambda z: functions(z)[1], point)
            (jacobian,) = products(pullback, jnp.eye(values.size, dtype=point.dtype))
        return Slopes(objective, gradient, values, jacobian)

    def hessian(self, product: Operator, like: Array) -> Array:
        return products(product, jnp.eye(like.size, dtype=like.dtype))

    def apply(self, jacobian: Array, direction: Array) -> Array:
        return cholesky.product(jacobian, direction)

    def transpose(self, jacobian: Array, weights: Array) -> Array:
        return cholesky.product(weights, jacobian)

    def diagonal(self, hessian: Array) -> Array:
        return jnp.sum(jnp.where(jnp.eye(len(hessian), dtype=bool), hessian, 0), 1)

    def apply_hessian(self, hessian: Array, direction: Array) -> Array:
        return cholesky.product(hessian, direction)

    def factor(
        self, hessian: Array, shift: Array, jacobian: Array, softness: Array
    ) -> tuple[Array, Array]:
        on_diagonal = jnp.where(jnp.eye(shift.size, dtype=bool), shift[None], 0)
        factors = cholesky.factor(hessian + on_diagonal + cholesky.gram(jacobian, 1 / softness))
        return factors, jnp.isfinite(factors[-1, -1]) & (factors[-1, -1] > 0)

    def solve(
        self, factors: Array, jacobian: Array, softness: Array, a: Array, b: Array
    ) -> tuple[Array, Array]:
        return self._condensed(lambda v: cholesky.solve(factors, v), jacobian, 1 / softness, a, b)


class FewRows(Dense):
    """A full J beside a diagonal H. Only a system in the rows is factorised."""

    def factor(
        self, hessian: Array, shift: Array, jacobian: Array, softness: Array
    ) -> tuple[Any, Array]:
        inverse, border = 1 / (hessian + shift), jnp.diag(softness)
        if softness.size:
            border = cholesky.factor(border + cholesky.gram(jacobian.T, inverse))
        return (inverse, border), tree.all_finite(border)

    def solve(
        self, factors: Any, jacobian: Array, softness: Array, a: Array, b: Array
    ) -> tuple[Array, Array]:
        inverse, border = factors
        y = cholesky.solve(border, self.apply(jacobian, inverse * a) - b) if b.size else b
        return inverse * (a - self.transpose(jacobian, y)), y
