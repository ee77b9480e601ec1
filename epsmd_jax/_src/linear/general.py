"""The factorisation of any sparse pattern, by QDLDL on the host."""

import threading
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from epsmd_jax._src.backends.host import on_host
from epsmd_jax._src.support.extras import import_extra


class General:
    """Stores the upper triangle by columns.

    The entries themselves stand for the factors, so that every call is pure. The host keeps the
    last factorisation, and repeats it only for other entries.
    """

    def __init__(self, pattern: scipy.sparse.csr_array) -> None:
        upper = scipy.sparse.csc_matrix(scipy.sparse.triu(pattern), dtype=float)
        upper.sort_indices()
        self.capacity, self._size = upper.nnz, upper.shape[0]
        columns = np.repeat(np.arange(self._size), np.diff(upper.indptr))
        self._keys = columns * self._size + upper.indices
        upper.data[:] = columns == upper.indices
        self._matrix, self._lock = upper, threading.Lock()
        self._solver = import_extra("qdldl", "sparse").Solver(upper, upper=True)
        self.work = np.sum(np.diff(self._solver.factors()[0].indptr).astype(float) ** 2)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = np.maximum(rows, columns).astype(np.int64) * self._size + np.minimum(rows, columns)
        return np.searchsorted(self._keys, keys)

    def _load(self, entries: Any) -> Any:
        if not np.array_equal(entries, self._matrix.data):
            self._matrix.data[:] = entries
            self._solver.update(self._matrix, upper=True)
        return self._solver

    def factor(self, entries: Array) -> tuple[Array, Array]:
        def least_pivot(entries: np.ndarray) -> float:
            with self._lock:
                return self._load(entries).factors()[1].min()

        return entries, on_host(least_pivot, (), entries) > 0

    def solve(self, entries: Array, rhs: Array) -> Array:
        def solve(entries: np.ndarray, rhs: np.ndarray) -> np.ndarray:
            with self._lock:
                return self._load(entries).solve(rhs.astype(float))

        return on_host(solve, rhs.shape, entries, rhs)
