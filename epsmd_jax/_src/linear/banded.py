"""The Cholesky factorisation of a banded matrix: in plain JAX for any device, or by LAPACK."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from epsmd_jax._src.support import interpreting
from epsmd_jax._src.support.reductions import sum_over
from epsmd_jax._src.tracing.host import on_host

_WIDEST = 48


@dataclasses.dataclass(frozen=True)
class Banded:
    """Stores row i of the reordered matrix as its entries in columns `i − width` to i.

    Attributes:
        order: The variable at each place; `None` if they are best left as they are.
    """

    size: int
    width: int
    order: np.ndarray | None

    @classmethod
    def of(cls, pattern: scipy.sparse.csr_array) -> "Banded | None":
        """The storage for a symmetric pattern, or `None` if no order makes it narrow."""
        entries, size = pattern.tocoo(), pattern.shape[0]
        candidates = [cls(size, 0, None), cls(size, 0, reverse_cuthill_mckee(pattern, True))]
        widths = [np.abs(c._places[entries.row] - c._places[entries.col]).max() for c in candidates]
        best = dataclasses.replace(candidates[np.argmin(widths)], width=int(min(widths)))
        if best.width > _WIDEST:
            return None
        return (
            _OnHost(size, best.width, best.order) if best.width and interpreting.is_on() else best
        )

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self.size) if self.order is None else np.argsort(self.order)

    @property
    def capacity(self) -> int:
        return self.size * (self.width + 1)

    @property
    def work(self) -> float:
        return self.size * self.width**2

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where each entry is stored; an entry and its mirror image share a slot."""
        first, second = self._places[rows], self._places[columns]
        return np.maximum(first, second) * (self.width + 1) + self.width - np.abs(first - second)

    def factor(self, entries: Array) -> tuple[Any, Array]:
        """`L·D·Lᵀ`, as the entries below L's diagonal in each column, and D."""
        width, rows = self.width, entries.reshape(self.size, -1)
        if not width:
            return (rows[:, :0], rows[:, 0]), jnp.all(entries > 0)

        def eliminate(window: Array, row: Array) -> tuple[Array, Array]:
            """The window is what is left of the last `width` rows; its first pivot now goes."""
            column = jnp.concatenate([window[1:, 0], row[:1]])
            rest = jnp.block([[window[1:, 1:], row[1:-1, None]], [row[None, 1:]]])
            ratios = column / window[0, 0]
            return rest - ratios[:, None] * column[None], jnp.append(ratios, window[0, 0])

        padding = jnp.zeros((width, width + 1), rows.dtype).at[:, -1].set(1)
        start = jnp.eye(width, dtype=rows.dtype)
        factors = jax.lax.scan(eliminate, start, jnp.concatenate([rows, padding]))[1][width:]
        return (factors[:, :-1], factors[:, -1]), jnp.all(factors[:, -1] > 0)

    def solve(self, factors: Any, rhs: Array) -> Array:
        columns, pivots = factors
        if not self.width:
            return rhs / pivots

        def forward(pending: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            column, entry = inputs
            entry = entry - pending[0]
            return jnp.pad(pending[1:], (0, 1)) + column * entry, entry

        def backward(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            column, entry = inputs
            entry = entry - sum_over(column * later)
            return jnp.concatenate([entry[None], later[:-1]]), entry

        rhs = rhs if self.order is None else rhs[self.order]
        zeros = jnp.zeros(self.width, rhs.dtype)
        _, halfway = jax.lax.scan(forward, zeros, (columns, rhs))
        _, solution = jax.lax.scan(backward, zeros, (columns, halfway / pivots), reverse=True)
        return solution if self.order is None else solution[self._places]


class _OnHost(Banded):
    """For a run in NumPy, where a scan over the rows would be slow. LAPACK has the same storage."""

    def factor(self, entries: Array) -> tuple[Any, Array]:
        def factorise(rows: np.ndarray) -> np.ndarray:
            upper, failed = scipy.linalg.get_lapack_funcs("pbtrf", dtype=rows.dtype)(rows.T)
            return np.full_like(rows, np.nan) if failed else upper.T

        rows = entries.reshape(self.size, -1)
        factors = on_host(factorise, rows.shape, rows)
        return factors, jnp.all(factors[:, -1] > 0)

    def solve(self, factors: Any, rhs: Array) -> Array:
        def substitute(factors: np.ndarray, rhs: np.ndarray) -> np.ndarray:
            return scipy.linalg.get_lapack_funcs("pbtrs", dtype=rhs.dtype)(factors.T, rhs)[0]

        rhs = rhs if self.order is None else rhs[self.order]
        solution = on_host(substitute, rhs.shape, factors, rhs)
        return solution if self.order is None else solution[self._places]
