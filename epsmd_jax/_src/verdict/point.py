"""A point with its true figures, and which of two is the better."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import PyTree, Scalar, tree


class Point(NamedTuple):
    x: PyTree
    objective: Array
    constraints: Array
    tolerance: Array  # For each constraint.

    @classmethod
    def none(cls, x: PyTree, layout: Layout) -> Self:
        """Worse than any other."""
        worst = jnp.full((), jnp.inf, tree.dtype(x))
        return cls(x, worst, jnp.full(layout.size, worst), jnp.zeros(layout.size, worst.dtype))

    def violation(self, layout: Layout) -> Array:
        return tree.max_abs(layout.clip(self.constraints))

    def _holds(self, layout: Layout) -> Array:
        return jnp.abs(layout.clip(self.constraints)) <= self.tolerance

    def violated(self, layout: Layout) -> Array:
        return ~self._holds(layout)

    def is_feasible(self, layout: Layout) -> Array:
        return jnp.all(self._holds(layout))

    def priced(self, multipliers: Array, layout: Layout) -> Array:
        """The objective, plus more than a violation within tolerance can have bought."""
        return self.objective + 2 * tree.total(jnp.abs(multipliers * layout.clip(self.constraints)))

    def _excess(self, layout: Layout) -> Array:
        excess = jnp.where(self.is_feasible(layout), 0, self.violation(layout))
        return jnp.where(jnp.isfinite(self.objective), excess, jnp.inf)

    def or_better(self, other: Self, layout: Layout) -> Self:
        """Of feasible points the lower, and otherwise the less violated."""
        own, others = self._excess(layout), other._excess(layout)
        better = (others < own) | ((others == own) & (other.objective < self.objective))
        return tree.where(better & (others < jnp.inf), other, self)

    def beats(self, other: Self, multipliers: Array, layout: Layout, margin: Scalar) -> Array:
        """Whether it is clearly the better answer. The multipliers are those at `other`."""
        lower = self.priced(multipliers, layout) + margin < other.objective
        nearer = ~(other.violation(layout) <= 2 * self.violation(layout))
        holds, other_holds = self.is_feasible(layout), other.is_feasible(layout)
        return jnp.isfinite(self.objective) & jnp.where(
            other_holds, holds & lower, holds | (nearer & (self.objective < other.objective))
        )
