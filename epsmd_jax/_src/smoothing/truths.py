"""The margin by which a truth holds, through whatever moves it or combines it with others."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends import walker
from epsmd_jax._src.smoothing import continuity
from epsmd_jax._src.smoothing.continuity import COMPARISONS


def margin(equation: Any, inputs: Sequence[Any]) -> Any:
    """Of the equation's output, or `None`. An input has `hard`, `soft` and `margin`."""
    name = equation.primitive.name
    if name in COMPARISONS:
        return COMPARISONS[name] * (jnp.asarray(inputs[0].soft) - inputs[1].soft)
    if name == "convert_element_type":
        return inputs[0].margin
    data = continuity.data(equation, inputs)
    known = [value.margin for value in data if value.margin is not None]
    is_truth = equation.outvars[0].aval.dtype == bool
    if not known or not (is_truth or len(known) == len(data)):
        return None
    dtype = jnp.result_type(*known)
    margins = [
        jnp.asarray(jnp.where(v.hard, np.inf, -np.inf) if v.margin is None else v.margin, dtype)
        for v in data
    ]
    if name in continuity.MOVING:
        return moved(equation, margins, inputs)
    return _joint(equation, margins) if is_truth and name in continuity.LOGICAL else None


def moved(equation: Any, twins: Sequence[Array], inputs: Sequence[Any]) -> Array:
    """The equation on twins of its inputs, but at the true indices."""
    twins = continuity.data(equation, twins)
    return walker.bind(equation, [*twins, *(value.hard for value in inputs[len(twins) :])])[0]


def respelt(equation: Any, inputs: Sequence[Any]) -> Callable[..., Array] | None:
    """If it combines a truth in some other way, the same by `and`, `or` and `not`."""
    name, is_truth = equation.primitive.name, equation.outvars[0].aval.dtype == bool
    place = next((i for i, value in enumerate(inputs) if value.margin is not None), None)
    if name not in continuity.RESPELT or not is_truth or place is None:
        return None
    if name.startswith("reduce"):
        reduce = jnp.any if name == "reduce_max" else jnp.all
        return functools.partial(reduce, axis=equation.params["axes"])

    def by_cases(*operands: Array) -> Array:
        given = operands[place]
        sides = (jnp.full_like(given, side) for side in (0, 1))
        no, yes = (
            walker.bind(equation, [*operands[:place], side, *operands[place + 1 :]])[0]
            for side in sides
        )
        truth = jax.lax.convert_element_type(given, bool)
        return (truth & yes) | (~truth & no)

    return by_cases


def _joint(equation: Any, margins: list[Array]) -> Array:
    """All hold by the least of their margins, and any by the largest."""
    name = equation.primitive.name
    if name == "not":
        return -margins[0]
    sign = -1 if name.endswith("and") else 1
    if name.startswith("reduce"):
        return sign * _largest(sign * margins[0], equation.params["axes"])
    return sign * _largest(sign * jnp.stack(jnp.broadcast_arrays(*margins)), (0,))


def _largest(values: Array, axes: Sequence[int]) -> Array:
    """`jnp.max` finds its slope by equality, and gives NaN if XLA rounds a value in two ways."""
    values = jnp.moveaxis(values, axes, range(len(axes)))
    values = jax.lax.collapse(values, 0, len(axes))
    is_first = jax.nn.one_hot(jnp.argmax(values, 0), len(values), dtype=bool, axis=0)
    return jnp.sum(jnp.where(is_first, values, 0), 0)
