"""One step's functions, as the plain `Problem` that the public kernels take."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
from jax import Array

from epsmd_jax._src.kernels import violation_gradient
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.problem.oracles import with_surrogate
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.support.tree import PyTree, Scalar


class Penalized(NamedTuple):
    """The penalty test needs ∇f and ∇M apart. The compiler shares them with `clarke_subgrad`."""

    problem: Problem
    grad_f: PyTree
    violation: Array
    pullback: Callable[[Array], tuple[PyTree]]

    @classmethod
    def of(
        cls,
        objective: Callable[[PyTree], Array],
        constraints: Callable[[PyTree], Array],
        layout: Layout,
        x: PyTree,
        values: Array | None = None,
    ) -> Self:
        """If `values` are given they stand for the constraints' own, whose slopes still count."""

        def rows(z: PyTree) -> Array:
            return constraints(z) if values is None else with_surrogate(values, constraints(z))

        split = layout.num_eq
        problem = Problem(
            objective,
            eq=(lambda z: rows(z)[:split]) if split else None,
            ineq=(lambda z: rows(z)[split:]) if split < layout.size else None,
        )
        at_x, pullback = jax.vjp(rows, x)
        return cls(problem, jax.grad(objective)(x), layout.clip(at_x), pullback)

    def violation_terms(self, beta: Scalar) -> tuple[Array, Array, PyTree]:
        return violation_gradient(self.violation, self.pullback, beta)
