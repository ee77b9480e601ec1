"""Sums and maxima that stay fast over a short axis.

On a CPU, XLA hands a plain reduction to a library built for long rows. Over a few entries under
`vmap` that is ten times slower than the work around it, with which it cannot fuse. A reduction
that XLA does not recognise stays in its own loops.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support import interpreting

_LONGEST_SHORT = 24


def _axes(values: Array, axis: int | None) -> tuple[tuple[int, ...], int]:
    """The axes to reduce, and how many entries they span."""
    if axis is None:
        return tuple(range(values.ndim)), values.size
    return (axis % values.ndim,), values.shape[axis]


def _is_short(count: int) -> bool:
    # XLA cannot carry a reduction that it does not recognise across devices.
    return 0 < count <= _LONGEST_SHORT and jax.device_count() == 1 and not interpreting.is_on()


def sum_over(values: Array, axis: int | None = None) -> Array:
    axes, count = _axes(values, axis)
    if count == 1:
        return jax.lax.squeeze(values, axes)
    return _short_sum(values, axes) if _is_short(count) else jnp.sum(values, axes)


def max_over(values: Array, axis: int | None = None) -> Array:
    axes, count = _axes(values, axis)
    if count == 1:
        return jax.lax.squeeze(values, axes)
    return _short_max(values, axes) if _is_short(count) else jnp.max(values, axes)


def unrolled_sum(values: Array, axis: int) -> Array:
    """A sum written out term by term, which vectorises over the axes that remain."""
    if interpreting.is_on() or not 1 < values.shape[axis] <= _LONGEST_SHORT // 3:
        return sum_over(values, axis)
    return functools.reduce(jax.lax.add, jnp.unstack(values, axis=axis))


def _add(total: Array, term: Array) -> Array:
    return jax.lax.select(total == total, total + term, total)


def _larger(best: Array, term: Array) -> Array:
    return jax.lax.select((best > term) | (best != best), best, term)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _short_sum(values: Array, axes: tuple[int, ...]) -> Array:
    return jax.lax.reduce(values, jnp.zeros((), values.dtype), _add, axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _short_max(values: Array, axes: tuple[int, ...]) -> Array:
    return jax.lax.reduce(values, jnp.full((), -jnp.inf, values.dtype), _larger, axes)


@_short_sum.defjvp
def _short_sum_jvp(
    axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # The tangent must be transposable, which a custom reduction is not.
    kept = [axis for axis in range(primals[0].ndim) if axis not in axes]
    terms = jnp.transpose(tangents[0], (*axes, *kept)).reshape(
        -1, *(primals[0].shape[a] for a in kept)
    )
    return _short_sum(primals[0], axes), functools.reduce(jax.lax.add, jnp.unstack(terms))


@_short_max.defjvp
def _short_max_jvp(
    axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return jax.jvp(lambda values: jnp.max(values, axes), primals, tangents)
