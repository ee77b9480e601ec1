"""Derivatives as sparse matrices, from a few products along the colours of their patterns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from epsmd_jax._src.linear import cholesky
from epsmd_jax._src.linear.banded import Banded
from epsmd_jax._src.linear.by_products import ByProducts
from epsmd_jax._src.linear.general import General
from epsmd_jax._src.linear.kkt_solver import Functions, KKTSolver, Operator, Slopes, products
from epsmd_jax._src.linear.sparsity import Patterns

# A long row, such as a sum over all variables, would fill the matrix. A few are kept out of it.
_LONGEST_SHORT_ROW = 32
_MOST_LONG_ROWS = 512
_DENSEST, _WIDEST_SHARE = 0.1, 0.2
_LARGEST_NEVER_GENERAL = 160  # A callback to the host costs more than a dense factorisation.
_MOST_FOR_EACH_VARIABLE = 400
# Factors that fill in cost more than conjugate gradients, beyond this much work for each entry.
_MOST_WORK, _LIGHTER = 3000, 20


class _Factors(NamedTuple):
    sparse: Any
    responses: Array  # The sparse matrix's inverse times each long row.
    border: Array  # The factor of the system in the long rows' multipliers.


class Sparse(KKTSolver):
    """J holds its short rows' entries, then its long rows in full. H holds its lower triangle."""

    def __init__(self, patterns: Patterns, is_long: np.ndarray) -> None:
        import asdex

        self._shape = patterns.jacobian.shape
        self._long = np.flatnonzero(is_long)
        self._is_short = ~is_long
        short = scipy.sparse.csr_array(patterns.jacobian.multiply(self._is_short[:, None]))
        short.eliminate_zeros()
        entries, full = short.tocoo(), patterns.hessian.tocoo()
        self._rows, self._columns = entries.row, entries.col
        self._column_colours = np.zeros(self._shape[1], int)
        if entries.nnz:
            self._column_colours, _ = asdex.color_cols(
                asdex.SparsityPattern(entries.row, entries.col, self._shape)
            )

        pattern = asdex.SparsityPattern(full.row, full.col, full.shape)
        colouring = asdex.hessian_coloring_from_sparsity(pattern)
        self._hessian_colours, lower = colouring.colors, full.row >= full.col
        # Decompressing the places themselves shows where each entry is read from.
        with jax.ensure_compile_time_eval():
            places = np.arange(colouring.num_colors * full.shape[0], dtype=np.int32)
            sources = asdex.decompress_data(
                jnp.asarray(places).reshape(-1, full.shape[0]), colouring
            )
        self._hessian_sources = np.asarray(sources)[lower]
        self._hessian_entries = full.row[lower], full.col[lower]
        self._diagonal = np.flatnonzero((full.row == full.col)[lower])

        self._pairs = _pairs_within_rows(short)
        filled = scipy.sparse.csr_array(patterns.hessian + short.T @ short)
        self._storage = Banded.of(filled) or General(filled)
        self._hessian_slots = self._storage.slots(*self._hessian_entries)
        self._pair_slots = self._storage.slots(*(self._columns[side] for side in self._pairs))

    @classmethod
    def of(cls, patterns: Patterns) -> KKTSolver | None:
        """The algebra for these patterns, or `None` if they are false or too dense."""
        lengths, size = np.diff(patterns.jacobian.indptr), patterns.hessian.shape[0]
        is_long = lengths > _LONGEST_SHORT_ROW
        is_long &= is_long.sum() <= min(_MOST_LONG_ROWS, size // 4)
        filled = patterns.hessian.nnz + np.sum(lengths[~is_long].astype(float) ** 2)
        if filled > size * _MOST_FOR_EACH_VARIABLE:
            return None
        short = patterns.jacobian[~is_long]
        joined = scipy.sparse.csr_array(patterns.hessian + short.T @ short)
        band = Banded.of(joined)
        is_narrow = band is not None and band.width <= _WIDEST_SHARE * size
        is_sparse = size > _LARGEST_NEVER_GENERAL and joined.nnz <= _DENSEST * size**2
        if not (is_narrow or is_sparse) or not (kkt_solver := cls(patterns, is_long))._is_true_to(
            patterns
        ):
            return None
        if kkt_solver._storage.work <= _MOST_WORK * filled:
            return kkt_solver
        diagonal = scipy.sparse.eye_array(size, dtype=bool, format="csr")
        lighter = cls(patterns._replace(hessian=diagonal), is_long)
        is_lighter = _LIGHTER * lighter._storage.work < kkt_solver._storage.work
        return ByProducts(lighter) if is_lighter else kkt_solver

    def _is_true_to(self, patterns: Patterns) -> bool:
        """Whether the matrices that it reads off the colours give a true product too."""
        size, (rows, columns) = self._shape[1], self._hessian_entries
        probe = np.random.default_rng(0).uniform(1, 2, size)
        seeds = [
            np.arange(c.max() + 1)[:, None] == c
            for c in (self._column_colours, self._hessian_colours)
        ]
        slopes, bends = patterns.products(np.vstack([probe, *seeds]))
        short = slopes[1 + self._column_colours[self._columns], self._rows]
        jacobian = scipy.sparse.csr_array((short, (self._rows, self._columns)), self._shape)
        entries = bends[1 + len(seeds[0]) :].ravel()[self._hessian_sources]
        lower = scipy.sparse.csr_array((entries, (rows, columns)), (size, size))
        hessian = lower + scipy.sparse.tril(lower, -1).T

        def differs(matrix: Any, true: np.ndarray) -> np.ndarray:
            terms = abs(matrix) @ probe + abs(true)
            return abs(matrix @ probe - true) > np.finfo(true.dtype).eps ** 0.4 * terms

        with np.errstate(all="ignore"):
            wrong = differs(jacobian, slopes[0]) & self._is_short
            return not (wrong.any() or differs(hessian, bends[0]).any())

    def _split(self, jacobian: Array) -> tuple[Array, Array]:
        count = self._rows.size
        return jacobian[:count], jacobian[count:].reshape(self._long.size, self._shape[1])

    def slopes(self, functions: Functions, point: Array) -> Slopes:
        objective, gradient = jax.value_and_grad(lambda z: functions(z)[0])(point)
        values, pullback = jax.vjp(lambda z: functions(z)[1], point)
        # Transposing the pullback works for a `custom_vjp` too, which has no forward mode.
        _, pushforward = jax.vjp(pullback, jnp.zeros_like(values))
        images = products(lambda d: pushforward((d,))[0], _seeds(self._column_colours, point.dtype))
        short = _take(
            images.ravel(), self._column_colours[self._columns] * values.size + self._rows
        )
        (long,) = products(pullback, jax.nn.one_hot(self._long, values.size, dtype=point.dtype))
        return Slopes(objective, gradient, values, jnp.concatenate([short, long.ravel()]))

    def hessian(self, product: Operator, like: Array) -> Array:
        images = products(product, _seeds(self._hessian_colours, like.dtype))
        return _take(images.ravel(), self._hessian_sources)

    def apply(self, jacobian: Array, direction: Array) -> Array:
        short, long = self._split(jacobian)
        image = jnp.zeros(self._shape[0], direction.dtype)
        image = _add(image, self._rows, short * _take(direction, self._columns))
        return _add(image, self._long, cholesky.product(long, direction))

    def transpose(self, jacobian: Array, weights: Array) -> Array:
        short, long = self._split(jacobian)
        image = cholesky.product(_take(weights, self._long), long)
        return _add(image, self._columns, short * _take(weights, self._rows))

    def diagonal(self, hessian: Array) -> Array:
        return _take(hessian, self._diagonal)

    def apply_hessian(self, hessian: Array, direction: Array) -> Array:
        rows, columns = self._hessian_entries
        image = _add(-self.diagonal(hessian) * direction, rows, hessian * _take(direction, columns))
        return _add(image, columns, hessian * _take(direction, rows))

    def factor(
        self, hessian: Array, shift: Array, jacobian: Array, softness: Array
    ) -> tuple[_Factors, Array]:
        (short, long), (first, second) = self._split(jacobian), self._pairs
        terms = _take(short, first) * _take(short, second) / _take(softness, self._rows[first])
        entries = _add(jnp.zeros(self._storage.capacity, shift.dtype), self._hessian_slots, hessian)
        entries = _add(entries, self._hessian_slots[self._diagonal], shift)
        factors: Any
        factors, definite = self._storage.factor(_add(entries, self._pair_slots, terms))
        if not self._long.size:
            return _Factors(factors, long, long), definite
        responses = jax.lax.map(lambda row: self._storage.solve(factors, row), long)
        coupling = jnp.matmul(long, responses.T, precision="highest")
        border = cholesky.factor(coupling + jnp.diag(_take(softness, self._long)))
        return _Factors(factors, responses, border), definite & jnp.all(jnp.isfinite(border))

    def solve(
        self, factors: _Factors, jacobian: Array, softness: Array, a: Array, b: Array
    ) -> tuple[Array, Array]:
        weights = jnp.where(self._is_short, 1 / softness, 0)
        rhs = a + self.transpose(jacobian, weights * b)
        direction, forces = self._storage.solve(factors.sparse, rhs), b[:0]
        if self._long.size:
            misses = cholesky.product(self._split(jacobian)[1], direction) - _take(b, self._long)
            forces = cholesky.solve(factors.border, misses)
            direction -= cholesky.product(forces, factors.responses)
        return direction, _add(weights * (self.apply(jacobian, direction) - b), self._long, forces)


def _pairs_within_rows(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's number, paired with its own and with every earlier one's in its row."""
    numbers = np.arange(matrix.nnz)
    partners = numbers - np.repeat(matrix.indptr[:-1], np.diff(matrix.indptr)) + 1
    first = np.repeat(numbers, partners)
    return first, first - (
        np.arange(first.size) - np.repeat(np.cumsum(partners) - partners, partners)
    )


def _seeds(colours: np.ndarray, dtype: Any) -> Array:
    return jax.nn.one_hot(colours.astype(np.int32), colours.max() + 1, dtype=dtype, axis=0)


def _take(vector: Array, places: np.ndarray) -> Array:
    if not places.size:
        return vector[:0]
    return vector.at[places.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _add(vector: Array, places: np.ndarray, terms: Array) -> Array:
    if not places.size:
        return vector
    return vector.at[places.astype(np.int32)].add(
        terms, mode="promise_in_bounds", wrap_negative_indices=False
    )
