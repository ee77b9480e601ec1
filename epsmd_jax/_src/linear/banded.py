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

from epsmd_jax._src.support import hints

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
        return None if best.width > _WIDEST else best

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
        rows = entries.reshape(self.size, -1)
        factors = _factor(rows) if self.width else jnp.sqrt(rows)
        return factors, jnp.all(factors[:, -1] > 0)

    def solve(self, factors: Any, rhs: Array) -> Array:
        if not self.width:
            return rhs / factors[:, 0] ** 2
        solution = _solve(factors, rhs if self.order is None else rhs[self.order])
        return solution if self.order is None else solution[self._places]


def _factor_by_lapack(rows: np.ndarray) -> np.ndarray:
    upper, failed = scipy.linalg.get_lapack_funcs("pbtrf", dtype=rows.dtype)(rows.T)
    return np.full_like(rows, np.nan) if failed else upper.T


def _solve_by_lapack(factors: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return scipy.linalg.get_lapack_funcs("pbtrs", dtype=rhs.dtype)(factors.T, rhs)[0]


@hints.with_host_version(_factor_by_lapack)
def _factor(rows: Array) -> Array:
    """The rows of L, stored as the matrix's are."""
    size, width = rows.shape[0], rows.shape[1] - 1

    def eliminate(window: Array, row: Array) -> tuple[Array, Array]:
        """The window is what is left of the last `width` rows; its first pivot now goes."""
        root = jnp.sqrt(window[0, :1])
        column = jnp.concatenate([window[1:, 0], row[:1]]) / root
        rest = jnp.block([[window[1:, 1:], row[1:-1, None]], [row[None, 1:]]])
        return rest - column[:, None] * column[None], jnp.concatenate([root, column])

    last = jnp.broadcast_to(jnp.eye(1, width + 1, width, rows.dtype), (width, width + 1))
    start = jnp.eye(width, dtype=rows.dtype)
    _, columns = jax.lax.scan(eliminate, start, jnp.concatenate([rows, last]))
    return jnp.stack([columns[k : k + size, width - k] for k in range(width + 1)], 1)


@hints.with_host_version(_solve_by_lapack)
def _solve(factors: Array, rhs: Array) -> Array:
    def forward(earlier: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        row, entry = inputs
        entry = (entry - jnp.sum(row[:-1] * earlier)) / row[-1]
        return jnp.concatenate([earlier[1:], entry[None]]), entry

    def backward(pending: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        row, entry = inputs
        entry = (entry - pending[-1]) / row[-1]
        return jnp.pad(pending[:-1], (1, 0)) + row[:-1] * entry, entry

    zeros = jnp.zeros(factors.shape[1] - 1, rhs.dtype)
    _, halfway = jax.lax.scan(forward, zeros, (factors, rhs))
    return jax.lax.scan(backward, zeros, (factors, halfway), reverse=True)[1]
