"""Rules for reductions, sorting and linear algebra."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from epsmd_jax._src.backends.in_numpy.operation import Operation, rule
from epsmd_jax._src.backends.in_numpy.source import Shape, Value

_LONGEST_DOT = 256
_REDUCTIONS = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


@rule(*(f"reduce_{name}" for name in _REDUCTIONS))
def _reduce(op: Operation, a: Value, *, axes: Shape) -> Value | None:
    combine, axes = _REDUCTIONS[op.name.removeprefix("reduce_")], tuple(sorted(map(int, axes)))
    count = math.prod(a.shape[axis] for axis in axes)
    if count <= 1:
        return op.reshaped(a, op.shape) if count else _of_nothing(op, combine)
    # NumPy's own sums are slow to start, and over a short axis slow throughout.
    if combine is np.add and op.dtype.kind == "f" and count <= _LONGEST_DOT:
        ones = op.source.constant(np.ones((), op.dtype), tuple(a.shape[axis] for axis in axes))
        return _dot(op, a, ones, dimension_numbers=((axes, range(len(axes))), ((), ())))
    if op.dtype == bool and not op.shape:
        a, found = op.full(a), "0 not in" if combine in (np.bitwise_and, np.minimum) else "1 in"
        return op.written(f"np.True_ if {found} {{0}}.tobytes() else np.False_", a)
    if combine in (np.maximum, np.minimum) and not op.shape:  # Both find a NaN first.
        return op.written(f"{{0}}[{{0}}.arg{op.name[-3:]}()]", op.reshaped(a, (count,)))
    return _folded(op, np.ufunc.reduce, combine, a, axes)


def _folded(op: Operation, fold: Any, combine: np.ufunc, a: Value, axes: Shape | int) -> Value:
    """NumPy adds along most axes term by term, which in single precision loses digits."""
    wide = op.dtype
    if combine is np.add and wide.kind in "fc":
        wide = np.promote_types(wide, np.float64)
    return op.cast(op.call(fold, combine, a, axes, wide, dtype=wide), op.dtype)


def _of_nothing(op: Operation, combine: np.ufunc) -> Value | None:
    if combine.identity is None and op.dtype.kind != "f":
        return None
    farthest = -np.inf if combine is np.maximum else np.inf
    return op.filled(farthest if combine.identity is None else combine.identity)


@rule("argmax", "argmin")
def _arg(op: Operation, a: Value, *, axes: Shape) -> Value:
    return op.written(f"{{0}}.{op.name}({axes[0]}).astype({op.dtype.name!r})", a)


@rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(op: Operation, a: Value, *, axis: int, reverse: bool) -> Value:
    def flip(value: Value) -> Value:
        along = slice(None, None, -1 if reverse else 1)
        return op.indexed(value, (*(slice(None),) * axis, along), op.shape)

    return flip(_folded(op, np.ufunc.accumulate, _REDUCTIONS[op.name[3:]], flip(a), axis))


def _sorted_by(keys: Sequence[np.ndarray], array: np.ndarray, axis: int) -> np.ndarray:
    return np.take_along_axis(array, np.lexsort(keys[::-1], axis), axis)


@rule("sort")
def _sort(op: Operation, *inputs: Value, dimension: int, num_keys: int) -> list[Value]:
    keys = list(inputs[:num_keys])
    return [op.call(_sorted_by, keys, a, dimension, dtype=a.dtype) for a in inputs]


@rule("dot_general")
def _plain_dot(
    op: Operation, a: Value, b: Value, *, dimension_numbers: Any, precision: Any
) -> Value | None:
    """An algorithm, in place of a precision, may round its operands."""
    is_plain = isinstance(precision, tuple | None)
    return _dot(op, a, b, dimension_numbers=dimension_numbers) if is_plain else None


def _dot(op: Operation, a: Value, b: Value, *, dimension_numbers: Any) -> Value:
    """Each side is arranged as a vector, a matrix or a stack of matrices."""
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers

    def arranged(side: Value, summed: Shape, batch: Shape, is_first: bool) -> Value:
        free = [axis for axis in range(len(side.shape)) if axis not in (*summed, *batch)]
        # A side with no free axis stays a vector, which NumPy multiplies sooner.
        groups = [free, summed] if batch or free else [summed]
        groups = [batch] * bool(batch) + (groups if is_first else groups[::-1])
        shape = tuple(math.prod(side.shape[axis] for axis in axes) for axes in groups)
        order = [axis for axes in groups for axis in axes]
        return op.reshaped(op.transposed(op.cast(side, op.dtype), order), shape)

    a, b = arranged(a, summed_a, batch_a, True), arranged(b, summed_b, batch_b, False)
    shape = (*a.shape[:-1], *b.shape[1 + bool(batch_a) :])
    return op.reshaped(
        op.written("{0} @ {1}" if batch_a else "{0}.dot({1})", a, b, shape=shape), op.shape
    )


def _factoriser(dtype: np.dtype) -> Callable[[np.ndarray], np.ndarray]:
    factorise = scipy.linalg.get_lapack_funcs("potrf", dtype=dtype)

    def lower_factor(matrix: np.ndarray) -> np.ndarray:
        upper, failed = factorise(matrix.T)  # LAPACK reads the transpose without a copy.
        return np.full_like(matrix, np.nan) if failed else upper.T

    return lower_factor


@rule("cholesky")
def _cholesky(op: Operation, a: Value) -> Value | None:
    return op.call(_factoriser(op.dtype), a) if len(op.shape) == 2 else None


def _substituter(
    dtype: np.dtype, left: bool, lower: bool, transposed: bool, unit: bool
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    solve = scipy.linalg.get_blas_funcs("trsm", dtype=dtype)
    return lambda matrix, rhs: solve(1.0, matrix.T, rhs, not left, not lower, not transposed, unit)


@rule("triangular_solve")
def _triangular_solve(
    op: Operation,
    a: Value,
    b: Value,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> Value | None:
    flags = left_side, lower, transpose_a, unit_diagonal
    return op.call(_substituter(op.dtype, *flags), a, b) if len(op.shape) == 2 else None
