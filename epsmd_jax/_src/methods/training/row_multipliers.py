"""A multiplier for each row of the data, of which a step reads and writes only its own.

A row's value is exact, so its multiplier takes a step of the method of multipliers at each visit.
The step's size follows the forces and violations seen so far, so there is no dual rate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.linear.jacobian import linearize
from epsmd_jax._src.methods.averaging import track_length
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree

_GAIN = 1.0
# A multiplier far above the natural one moves by this share of itself, so it can get there at all.
_OWN_SHARE = 0.1
_LARGEST_ERROR = 2.0
_CEILING = 1e3
_MEMORY = 0.05


class RowMultipliers(NamedTuple):
    """Attributes:
    table: A line for each row, but for the last step's.
    rows, pending: The last step's lines. They are written to the table only before the next one,
        so that a step can be undone without a pass over the table.
    force, slope: The lengths of the objective's gradient, and of one row's in each column.
    spread: The typical violation in each column.
    """

    table: Array
    rows: Array
    pending: Array
    force: Array
    slope: Array
    spread: Array

    @classmethod
    def start(cls, num_rows: int, size: int, columns: int, dtype: Any) -> Self:
        table, pending = jnp.zeros((num_rows, columns), dtype), jnp.zeros((size, columns), dtype)
        return cls(
            table,
            jnp.zeros(size, jnp.int32),
            pending,
            jnp.zeros((), dtype),
            jnp.zeros(columns, dtype),
            jnp.zeros(columns, dtype),
        )

    def written(self) -> Self:
        return self._replace(table=self.table.at[self.rows].set(self.pending))

    def measure(
        self, values: Callable[[PyTree], Array], x: PyTree, gradient: PyTree, seed: Array
    ) -> tuple[Array, Array]:
        """The next `force` and `slope`, from one product however many rows there are."""
        _, jacobian = linearize(lambda z: values(z).ravel(), x, matrix_free=True)
        slopes = jacobian.apply(jax.tree.map(jnp.sign, tree.scatter(x, seed))).reshape(
            -1, self.slope.size
        )
        typical = jnp.sqrt(jnp.mean(slopes**2, axis=0))
        return track_length(self.force, tree.norm(gradient), 0.15), track_length(
            self.slope, typical, 0.15
        )

    def ascend(self, rows: Array, values: Array, is_eq: np.ndarray) -> tuple[Self, Array]:
        """The next state, and the weights with which these rows stand for all in the gradient."""
        count, size = len(self.table), len(rows)
        values, old = tree.finite_or_zero(values), self.table[rows]

        def admissible(weights: Array) -> Array:
            return jnp.where(is_eq[None], weights, jnp.maximum(weights, 0))

        engaged = (is_eq[None] | (values > 0) | (old > 0)).astype(values.dtype)
        seen = jnp.sqrt(jnp.sum(engaged * values**2, axis=0) / jnp.sum(engaged, axis=0))
        spread = track_length(self.spread, seen, _MEMORY)
        # At this multiplier on every row, a batch of them pulls as hard as the objective.
        natural = (tree.nonzero(self.force) / tree.nonzero(self.slope) * size**0.5 / count)[None]
        errors = jnp.clip(values / tree.nonzero(spread)[None], -_LARGEST_ERROR, _LARGEST_ERROR)
        change = _GAIN * jnp.maximum(natural, _OWN_SHARE * jnp.abs(old)) * errors
        most = _CEILING * natural * count / size
        multipliers = jnp.clip(admissible(old + change), -most, most)
        stepped = self._replace(rows=rows.astype(jnp.int32), pending=multipliers, spread=spread)
        return stepped, admissible(multipliers + change) * (count / size)
