"""Rules for what moves entries to places that are known beforehand."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from epsmd_jax._src.backends.in_numpy.operation import Operation, rule, spread
from epsmd_jax._src.backends.in_numpy.source import Shape, Value


@rule("broadcast_in_dim")
def _broadcast(op: Operation, a: Value, *, broadcast_dimensions: Shape) -> Value | None:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    if a.held:  # An array that is held short is aligned with the last axes.
        lengths = dict(zip(broadcast_dimensions[-len(a.held) :], a.held, strict=True))
        held = tuple(lengths.get(axis, 1) for axis in range(min(lengths), len(op.shape)))
        a = op.reshaped(op.source.view(a, a.held), held)
    return op.source.view(a, op.shape)


@rule("reshape", "squeeze")
def _reshape(op: Operation, a: Value, *, dimensions: Shape | None) -> Value:
    if op.name == "reshape" and dimensions is not None:
        a = op.transposed(a, dimensions)
    return op.reshaped(a, op.shape)


@rule("transpose")
def _transpose(op: Operation, a: Value, *, permutation: Shape) -> Value:
    return op.transposed(a, permutation)


@rule("iota")
def _iota(op: Operation, *, dimension: int) -> Value:
    held = (op.shape[dimension],) + (1,) * (len(op.shape) - dimension - 1)
    return op.source.constant(np.arange(held[0]).astype(op.dtype).reshape(held), op.shape)


@rule("empty")
def _empty(op: Operation) -> Value:
    return op.filled(0)


@rule("slice")
def _slice(
    op: Operation, a: Value, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None
) -> Value:
    steps = strides or (1,) * len(op.shape)
    return op.indexed(a, tuple(map(slice, start_indices, limit_indices, steps)), op.shape)


@rule("rev")
def _rev(op: Operation, a: Value, *, dimensions: Shape) -> Value:
    steps = (-1 if axis in dimensions else 1 for axis in range(len(op.shape)))
    return op.indexed(a, tuple(slice(None, None, step) for step in steps), op.shape)


@rule("split", "unstack")
def _split(op: Operation, a: Value, *, axis: int, sizes: Shape = ()) -> Sequence[Value]:
    ends = np.cumsum([0, *sizes]).tolist()
    parts: Any = map(slice, ends, ends[1:]) if op.name == "split" else range(a.shape[axis])
    pairs = zip(parts, op.kinds, strict=True)
    return [op.indexed(a, (*(slice(None),) * axis, part), kind.shape) for part, kind in pairs]


@rule("concatenate")
def _concatenate(op: Operation, *inputs: Value, dimension: int) -> Value:
    parts = [part for part in inputs if math.prod(part.shape)]
    return parts[0] if len(parts) == 1 else op.call(np.concatenate, parts, dimension)


@rule("stack")
def _stack(op: Operation, *inputs: Value, axis: int) -> Value:
    stacked = op.call(np.array, list(inputs), shape=(len(inputs), *inputs[0].shape))
    order = list(range(1, len(op.shape)))
    return op.transposed(stacked, (*order[:axis], 0, *order[axis:]))


@rule("tile")
def _tile(op: Operation, a: Value, *, reps: Shape) -> Value:
    return op.call(np.tile, a, reps)


def _padded(array: Any, fill: Any, shape: Shape, place: tuple[slice, ...]) -> np.ndarray:
    result = spread(fill, shape) if fill else np.zeros(shape, fill.dtype)
    result[place] = array
    return result


@rule("pad")
def _pad(op: Operation, a: Value, fill: Value, *, padding_config: Any) -> Value:
    """Pads as far as it grows, and then cuts off what negative amounts remove."""
    if a.shape == op.shape and not any(low or gap for low, _, gap in padding_config):
        return a
    shape, place, kept = [], [], []
    for length, final, (low, high, gap) in zip(a.shape, op.shape, padding_config, strict=True):
        first, span = max(int(low), 0), max(length + int(gap) * (length - 1), 0)
        shape.append(first + span + max(int(high), 0))
        place.append(slice(first, first + span, gap + 1))
        kept.append(slice(first - low, first - low + final))
    grown = op.call(_padded, a, fill, tuple(shape), tuple(place), shape=tuple(shape))
    return grown if min(np.ravel(padding_config)) >= 0 else op.indexed(grown, tuple(kept), op.shape)
