"""Sums, maxima and products of matrices that stay in XLA's own loops.

On a CPU, XLA hands a plain reduction or product to a library built for long rows. Over a few
entries that is ten times slower than the work around it, with which it cannot fuse. A reduction
that XLA does not recognise stays where it is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

_LONGEST_SHORT, _LARGEST_PRODUCT = 24, 1024
_LARGEST_FUSED, _FEWEST_VECTORISED = _LARGEST_PRODUCT, 8
_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))


def _add(total: Array, term: Array) -> Array:
    return jax.lax.select(total == total, total + term, total)


def _multiply(total: Array, term: Array) -> Array:
    return jax.lax.select(total == total, total * term, total)


def _larger(best: Array, term: Array) -> Array:
    return jax.lax.select((best > term) | (best != best), best, term)


def _smaller(best: Array, term: Array) -> Array:
    return jax.lax.select((best < term) | (best != best), best, term)


_REDUCTIONS: dict[str, tuple[Any, Any, float]] = {
    "reduce_sum": (jnp.sum, _add, 0),
    "reduce_prod": (jnp.prod, _multiply, 1),
    "reduce_max": (jnp.max, _larger, -np.inf),
    "reduce_min": (jnp.min, _smaller, np.inf),
}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _reduce(name: str, axes: tuple[int, ...], values: Array) -> Array:
    _, combine, identity = _REDUCTIONS[name]
    return jax.lax.reduce(values, np.array(identity, values.dtype), combine, axes)


@_reduce.defjvp
def _reduce_jvp(name: str, axes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda values: _REDUCTIONS[name][0](values, axes), primals, tangents)


def _product(dimensions: Any, left: Array, right: Array) -> Array:
    """`dot_general`, as products of entries and a sum."""
    (summed, others), (batch, their_batch) = dimensions

    def arranged(side: Array, summed: Any, batch: Any) -> tuple[Array, int]:
        free = [axis for axis in range(side.ndim) if axis not in (*summed, *batch)]
        return jax.lax.collapse(side.transpose(*summed, *batch, *free), 0, len(summed)), len(free)

    left, first = arranged(left, summed, batch)
    right, second = arranged(right, others, their_batch)
    start = 1 + len(batch)
    left = jnp.expand_dims(left, range(start + first, start + first + second))
    right = jnp.expand_dims(right, range(start, start + first))
    shape = jnp.broadcast_shapes(left.shape, right.shape)
    if math.prod(shape) <= _LARGEST_FUSED or math.prod(shape[1:]) < _FEWEST_VECTORISED:
        return _short("reduce_sum", (0,), left * right)

    # A loop over the terms vectorises across the result, which a reduction does not.
    def add(total: Array, terms: tuple[Array, Array]) -> tuple[Array, None]:
        return total + terms[0] * terms[1], None

    return jax.lax.scan(add, jnp.zeros(shape[1:], left.dtype), (left, right))[0]


def _short(name: str, axes: tuple[int, ...], values: Array) -> Array:
    if all(values.shape[axis] == 1 for axis in axes):
        return jax.lax.squeeze(values, axes)
    return _reduce(name, axes, values)


def _quotient(total: Array, count: Array) -> Array:
    """XLA multiplies by a constant's inverse, and fuses that into some copies of `x - mean(x)` but
    not others. Their round-offs then differ, which a sharp kink magnifies, as in `std`."""
    return jax.lax.div(total, jax.lax.optimization_barrier(count))


def _is_short_and_inexact(equation: Any, longest: int) -> bool:
    divisor, kind = equation.invars[-1], equation.outvars[0].aval
    is_constant = isinstance(divisor, core.Literal) and kind.dtype in _FLOATS
    # The inverse of a power of two is exact.
    return is_constant and kind.size <= longest and abs(math.frexp(divisor.val)[0]) != 0.5


def written_out(
    equation: Any, longest: int = _LONGEST_SHORT, most_products: int = _LARGEST_PRODUCT
) -> Callable[..., Array] | None:
    """What to compute in place of a short reduction or quotient, or a small product."""
    name, params = equation.primitive.name, equation.params
    if name == "div" and _is_short_and_inexact(equation, longest):
        return _quotient
    if name != "dot_general" and name not in _REDUCTIONS:
        return None
    kinds = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    # XLA cannot carry a reduction that it does not recognise across devices.
    if any(k.dtype != kinds[0].dtype or k.dtype not in _FLOATS for k in kinds) or (
        jax.device_count() > 1
    ):
        return None
    axes = params["dimension_numbers"][0][0] if name == "dot_general" else params["axes"]
    count = math.prod(kinds[0].shape[axis] for axis in axes)
    if count > longest:
        return None
    if name != "dot_general":
        return functools.partial(_short, name, tuple(map(int, axes)))
    is_small = count * kinds[-1].size <= most_products
    return functools.partial(_product, params["dimension_numbers"]) if is_small else None
