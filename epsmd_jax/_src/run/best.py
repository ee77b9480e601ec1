"""The least violated point that a run has recorded, to fall back on if it ends at a worse one."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.run.state import History
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.kkt import Certificate


class Best(NamedTuple):
    x: PyTree
    objective: Array
    constraints: Array
    violation: Array

    def or_better(self, other: Self) -> Self:
        tied = (other.violation == self.violation) & (other.objective < self.objective)
        better = tied | ~(other.violation >= self.violation)
        return tree.where(better & jnp.isfinite(other.objective + other.violation), other, self)

    def instead_of(
        self, found: Certificate, history: History, layout: Layout, oscillates: bool
    ) -> Certificate:
        """This point, if `found` is infeasible and some record clearly beats it on both counts.

        A run that `oscillates` is always beaten by chance, so it must also end worse than it began.
        """
        violation = tree.max_abs(layout.clip(found.constraints))
        beaten = jnp.any(
            (2 * history.violation < violation) & (history.objective < found.objective)
        )
        if oscillates:
            beaten &= violation > history.violation[0]
        fallback = found.at(self.x, self.objective, self.constraints)
        return tree.where(
            beaten & jnp.any(found.violated(layout)) & (self.violation < violation), fallback, found
        )
