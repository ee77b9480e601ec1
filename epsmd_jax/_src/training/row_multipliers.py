"""A multiplier for each row of the data, of which a step reads and writes only its own.

The rule is that of `multipliers`, and a visit to a row makes the dual steps of a whole epoch.
Successive steps see other rows, so a value is measured against the typical violation, and a first
multiplier comes from the gradients' lengths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.core.averaging import track_length
from epsmd_jax._src.linear.jacobian import linearize
from epsmd_jax._src.support import PyTree, Scalar, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.training.multipliers import GAIN, INTEGRAL_TIME, admissible, pushed

_LARGEST_ERROR = 2.0
_MOST_ASCENT = 1 / 8  # The share of ρc that one visit may add to λ.
_FIRST_SHARE = 5.0  # Few rows are violated at once, so each starts with more than an even share.
_MEASURING_PERIOD = 16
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
        zero, zeros = jnp.zeros((), dtype), jnp.zeros(columns, dtype)
        return cls(table, jnp.zeros(size, jnp.int32), pending, zero, zeros, zeros)

    def written(self) -> Self:
        return self._replace(table=self.table.at[self.rows].set(self.pending))

    def measured(
        self,
        values: Callable[[PyTree], Array],
        x: PyTree,
        gradient: Callable[[], PyTree],
        count: Array,
    ) -> Self:
        """With `force` and `slope` measured anew if that is due, by one product for all rows."""

        def measure() -> tuple[Array, Array]:
            _, jacobian = linearize(lambda z: values(z).ravel(), x, matrix_free=True)
            slopes = jacobian.apply(jax.tree.map(jnp.sign, tree.scatter(x, count)))
            typical = jnp.sqrt(jnp.mean(slopes.reshape(-1, self.slope.size) ** 2, axis=0))
            force = track_length(self.force, tree.norm(gradient()), 0.15)
            return jax.lax.stop_gradient((force, track_length(self.slope, typical, 0.15)))

        is_due = (count < 4) | (count % _MEASURING_PERIOD == 0)
        force, slope = when_any(is_due, measure, (self.force, self.slope))
        return self._replace(force=force, slope=slope)

    def ascend(
        self, rows: Array, values: Array, is_eq: np.ndarray, rate: Scalar = 1.0
    ) -> tuple[Self, Array]:
        """The next state, and the weights with which these rows stand for all in the gradient."""
        count, size = len(self.table), len(rows)
        values, old = tree.finite_or_zero(jax.lax.stop_gradient(values)), self.table[rows]
        engaged = (is_eq[None] | (values > 0) | (old > 0)).astype(values.dtype)
        seen = jnp.sqrt(jnp.sum(engaged * values**2, axis=0) / jnp.sum(engaged, axis=0))
        spread = track_length(self.spread, seen, _MEMORY)
        # At this multiplier on every row, a batch of them pulls as hard as the objective.
        natural = (tree.nonzero(self.force) / tree.nonzero(self.slope) * size**0.5 / count)[None]
        errors = GAIN * values / tree.nonzero(spread)[None]
        push = pushed(old, _FIRST_SHARE * natural, errors, GAIN * _LARGEST_ERROR)
        share = jnp.asarray(rate * min(count / size / INTEGRAL_TIME, _MOST_ASCENT), push.dtype)
        most = _CEILING * natural * count / size
        multipliers = jnp.clip(admissible(old + share * push, is_eq[None]), -most, most)
        stepped = self._replace(rows=rows.astype(jnp.int32), pending=multipliers, spread=spread)
        return stepped, admissible(old + push, is_eq[None]) * (count / size)
