"""Rules for what reads or writes at places that are computed, and may be out of range."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.backends.in_numpy.operation import Operation, rule
from epsmd_jax._src.backends.in_numpy.source import Shape, Value, listed

_SCATTERS = {"": None, "-add": np.add, "-mul": np.multiply, "-min": np.minimum, "-max": np.maximum}


def _window(starts: Sequence[Any], sizes: Shape, shape: Shape) -> tuple[slice, ...]:
    """A slice that is moved until it fits."""
    slices = []
    for start, size, length in zip(starts, sizes, shape, strict=True):
        first = 0 if start < 0 else length - size if start > length - size else int(start)
        slices.append(slice(first, first + size))
    return tuple(slices)


def _updated(array: Any, part: Any, place: tuple[slice, ...]) -> np.ndarray:
    result = np.array(array)
    result[place] = part
    return result


@rule("dynamic_slice")
def _dynamic_slice(op: Operation, a: Value, *starts: Value) -> Value:
    a, window = op.full(a), f"{op.source.name(_window)}([{listed(starts)}]"
    text = f"{a}[{window}, {op.shape}, {a.shape})]"
    return op.source.write(text, [a, *starts], op.shape, op.dtype)


@rule("dynamic_update_slice")
def _dynamic_update(op: Operation, a: Value, part: Value, *starts: Value) -> Value:
    a, name = op.full(a), op.source.name
    window = f"{name(_window)}([{listed(starts)}], {part.shape}, {a.shape})"
    text = f"{name(_updated)}({a}, {part}, {window})"
    return op.source.write(text, [a, part, *starts], op.shape, op.dtype)


class _Windows(NamedTuple):
    """What a gather reads or a scatter writes: a window of `sizes` at each index vector.

    Attributes:
        indexed: The operand's axis for each entry of an index vector.
        paired: Axes of the operand, each with the axis of the indices that runs along it.
        spanned: The operand's axes that a window keeps, and `kept` their places in the result.
    """

    shape: Shape
    sizes: Shape
    indexed: Shape
    paired: tuple[tuple[int, int], ...]
    spanned: Shape
    kept: Shape
    clips: bool

    def places(self, indices: np.ndarray) -> np.ndarray:
        """In the flat operand. Unless it `clips`, a window that does not fit is past the end."""
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        batch, size = indices.shape[:-1], math.prod(self.shape)
        starts, outside = np.zeros(batch, np.intp), np.zeros(batch, bool)
        for entry, axis in enumerate(self.indexed):
            given = indices[..., entry].astype(np.intp)
            inside = np.minimum(np.maximum(given, 0), self.shape[axis] - self.sizes[axis])
            starts, outside = starts + inside * strides[axis], outside | (inside != given)
        for axis, along in self.paired:
            starts = starts + np.indices(batch, sparse=True)[along] * strides[axis]
        places = starts if self.clips else np.where(outside, size, starts)
        for axis in self.spanned:
            places = np.add.outer(places, np.arange(self.sizes[axis]) * strides[axis])
        places = np.moveaxis(places, range(len(batch), places.ndim), self.kept)
        return np.minimum(places, size, order="C")


def _places(op: Operation, indices: Value, windows: _Windows, shape: Shape) -> Value:
    return op.call(_Windows.places, windows, indices, shape=shape, dtype=np.dtype(np.intp))


def _gathered(array: Any, places: np.ndarray, fill: Any) -> np.ndarray:
    return np.where(places < array.size, array.take(places, mode="clip"), fill)


@rule("gather")
def _gather(
    op: Operation,
    a: Value,
    indices: Value,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Value:
    axes, clips = dimension_numbers, mode.name != "FILL_OR_DROP"
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    windows = _Windows(
        a.shape,
        slice_sizes,
        axes.start_index_map,
        tuple(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)),
        tuple(axis for axis in range(len(a.shape)) if axis not in dropped),
        axes.offset_dims,
        clips,
    )
    places = _places(op, indices, windows, op.shape)
    known = op.source.known(places)
    if clips or (known is not None and np.all(known < math.prod(a.shape))):
        return op.written("{0}.take({1}, mode='clip')", a, places)
    return op.call(_gathered, a, places, op.source.constant(op.dtype.type(fill_value)))


def _scattered(array: Any, places: np.ndarray, terms: Any, combine: np.ufunc | None) -> np.ndarray:
    flat = np.empty(array.size + 1, array.dtype)  # The last entry takes what is dropped.
    flat[:-1], flat[-1] = array.ravel(), 0
    if combine is None:
        flat[places] = terms
    else:
        combine.at(flat, places.ravel(), terms.ravel())
    return flat[:-1].reshape(array.shape)


@rule(*(f"scatter{ending}" for ending in _SCATTERS))
def _scatter(
    op: Operation,
    a: Value,
    indices: Value,
    terms: Value,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
) -> Value | None:
    axes, combine = dimension_numbers, _SCATTERS[op.name.removeprefix("scatter")]
    if combine is None and jaxprs.is_applied(update_jaxpr):
        return None
    spanned, sizes = jaxprs.scatter_window(axes, len(a.shape), terms.shape)
    windows = _Windows(
        a.shape,
        sizes,
        axes.scatter_dims_to_operand_dims,
        tuple(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)),
        spanned,
        axes.update_window_dims,
        mode.name == "CLIP",
    )
    return op.call(_scattered, a, _places(op, indices, windows, terms.shape), terms, combine)
