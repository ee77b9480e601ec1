"""The factorisation of any sparse pattern, by QDLDL on the host."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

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

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = np.maximum(rows, columns).astype(np.int64) * self._size + np.minimum(rows, columns)
        return np.searchsorted(self._keys, keys)

    def _load(self, bits: Any, dtype: Any) -> Any:
        entries = _from_bits(bits, dtype)
        if not np.array_equal(entries, self._matrix.data):
            self._matrix.data[:] = entries
            self._solver.update(self._matrix, upper=True)
        return self._solver

    def factor(self, entries: Array) -> tuple[Array, Array]:
        dtype = entries.dtype

        def is_definite(bits: Any) -> np.ndarray:
            with self._lock:
                return np.all(self._load(bits, dtype).factors()[1] > 0)

        return entries, _on_host(is_definite, jax.ShapeDtypeStruct((), bool), entries)

    def solve(self, entries: Array, rhs: Array) -> Array:
        dtype, shape = rhs.dtype, jax.eval_shape(_to_bits, rhs)

        def solve(bits: Any, rhs_bits: Any) -> np.ndarray:
            with self._lock:
                solution = self._load(bits, dtype).solve(_from_bits(rhs_bits, dtype))
            return solution.astype(dtype).view(np.uint32).reshape(shape.shape)

        return jax.lax.bitcast_convert_type(_on_host(solve, shape, entries, rhs), dtype)


def _on_host(function: Any, shape: Any, *arrays: Array) -> Array:
    return jax.pure_callback(function, shape, *map(_to_bits, arrays), vmap_method="sequential")


def _to_bits(array: Array) -> Array:
    """A callback's thread does not see `with jax.enable_x64()`, and would round a float64."""
    return jax.lax.bitcast_convert_type(array, jnp.uint32)


def _from_bits(bits: Any, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(bits).view(dtype).ravel().astype(float)
