"""One equation on its way to NumPy, and the phrases from which its rule writes it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from epsmd_jax._src.backends.in_numpy.source import Shape, Source, Value, listed

# On a small array NumPy takes twice as long if it has to broadcast.
_LARGEST_SPREAD = 64

Rule = TypeVar("Rule", bound=Callable[..., Value | Sequence[Value] | None])

RULES: dict[str, Callable[..., Value | Sequence[Value] | None]] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


class Kind(NamedTuple):
    shape: Shape
    dtype: np.dtype


def is_key_type(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


@functools.lru_cache(maxsize=1024)
def kind_of(aval: Any) -> Kind:
    """How NumPy holds it: a key as its words, and a tangent of integers as flags."""
    if is_key_type(aval.dtype):
        aval = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct(aval.shape, aval.dtype))
    return Kind(aval.shape, np.dtype(bool if aval.dtype == jax.dtypes.float0 else aval.dtype))


def spread(value: Any, shape: Shape) -> np.ndarray:
    """Several times quicker than `np.broadcast_to` on a small array."""
    result = np.empty(shape, value.dtype)
    result[...] = value
    return result


def _to_integer(value: Any, dtype: np.dtype) -> Any:
    """Saturates, and takes NaN to zero."""
    limits, whole = np.iinfo(dtype), np.where(value == value, value, 0).astype(dtype)
    lowest, highest = dtype.type(limits.min), dtype.type(limits.max)
    return np.where(value >= highest, highest, np.where(value <= lowest, lowest, whole))


def full(source: Source, value: Value) -> Value:
    """Held at its whole shape."""
    if value.held == value.shape:
        return value
    text = f"{source.name(spread)}({value}, {value.shape})"
    if value.held and math.prod(value.held) == math.prod(value.shape):
        text = f"{value}.reshape({value.shape})"
    return source.write(text, [value], value.shape, value.dtype)


class Operation:
    """Unless a phrase is told otherwise, its result has the first output's `shape` and `dtype`."""

    def __init__(self, source: Source, equation: Any) -> None:
        self.source, self.equation, self.name = source, equation, equation.primitive.name
        self.kinds = [kind_of(variable.aval) for variable in equation.outvars]
        self.shape, self.dtype = self.kinds[0]

    def full(self, value: Value) -> Value:
        return full(self.source, value)

    def is_all(self, value: Value, number: int) -> bool:
        return value.block is None and bool((self.source.known(value) == number).all())

    def filled(self, number: float) -> Value:
        return self.source.constant(np.array(number).astype(self.dtype), self.shape)

    def entrywise(self, template: str, *inputs: Value) -> Value:
        """On the arrays as they are held, so that nothing is broadcast before it must be."""
        shapes = {value.held for value in inputs} - {()}
        held = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        if held and math.prod(held) <= _LARGEST_SPREAD:
            inputs = tuple(v if v.block else self.full(self.source.view(v, held)) for v in inputs)
        return self.source.write(template.format(*inputs), inputs, self.shape, self.dtype, held)

    def mapped(self, function: Callable[..., Any], *inputs: Value) -> Value:
        places = ", ".join("{}" for _ in inputs)
        return self.entrywise(f"{self.source.name(function)}({places})", *inputs)

    def written(self, template: str, *inputs: Value, shape: Shape | None = None) -> Value:
        whole, shape = list(map(self.full, inputs)), self.shape if shape is None else shape
        return self.source.write(template.format(*whole), whole, shape, self.dtype)

    def call(
        self, function: Any, *arguments: Any, shape: Shape | None = None, dtype: Any = None
    ) -> Value:
        """An argument is a value, a list of values, or any other object."""
        inputs: list[Value] = []

        def phrase(argument: Any) -> str:
            if not isinstance(argument, Value | list):
                return self.source.name(argument)
            whole = list(map(self.full, argument if isinstance(argument, list) else [argument]))
            inputs.extend(whole)
            return f"[{listed(whole)}]" if isinstance(argument, list) else whole[0].name

        text = f"{self.source.name(function)}({', '.join(map(phrase, arguments))})"
        shape = self.shape if shape is None else shape
        dtype = self.dtype if dtype is None else dtype
        return self.source.write(text, inputs, shape, dtype)

    def cast(self, value: Value, dtype: np.dtype) -> Value:
        if value.dtype == dtype:
            return value
        name = self.source.name
        text = f"{value}.astype({name(dtype)})" if value.held else f"{name(dtype.type)}({value})"
        if value.dtype.kind == "f" and dtype.kind in "iu":
            text = f"{name(_to_integer)}({value}, {name(dtype)})"
        elif value.dtype == bool and not value.held:
            text = f"{self.source.constant(dtype.type(1))} if {value} else "
            text += self.source.constant(dtype.type(0)).name
        return self.source.write(text, [value], value.shape, dtype, value.held)

    def _rearranged(self, value: Value, suffix: str, shape: Shape) -> Value:
        """What moves entries about leaves a lone number as it is."""
        if not value.held:
            return self.source.view(value, shape)
        value = self.full(value)
        return self.source.write(f"{value}{suffix}", [value], shape, value.dtype)

    def reshaped(self, value: Value, shape: Shape) -> Value:
        if shape == value.shape:
            return value
        if math.prod(shape) == 1:
            return self.indexed(value, (0,) * len(value.shape), shape)
        return self._rearranged(value, f".reshape({shape})", shape)

    def transposed(self, value: Value, order: Sequence[int]) -> Value:
        order = tuple(map(int, order))
        if order == tuple(range(len(order))):
            return value
        suffix = ".T" if len(order) == 2 else f".transpose({order})"
        return self._rearranged(value, suffix, tuple(value.shape[axis] for axis in order))

    def indexed(self, value: Value, index: tuple[int | slice, ...], shape: Shape) -> Value:
        """A single entry is held as a number."""
        padded = (*index, *(slice(None),) * len(value.shape))
        parts = [range(length)[part] for length, part in zip(value.shape, padded, strict=False)]
        if all(part == range(length) for length, part in zip(value.shape, parts, strict=True)):
            return self.source.view(value, shape)
        if math.prod(shape) == 1:
            places = ", ".join(str(part if isinstance(part, int) else part[0]) for part in parts)
            return self.source.view(self._rearranged(value, f"[{places}]", ()), shape)
        return self._rearranged(value, f"[{', '.join(map(_phrase, parts))}]", shape)


def _phrase(part: int | range) -> str:
    if isinstance(part, int):
        return str(part)
    return f"{part.start}:{part.stop if part.stop >= 0 else ''}:{part.step}"
