"""Sums and maxima that stay fast over a short axis.

On a CPU, XLA hands a plain reduction to a library built for long rows. Over a few entries under
`vmap` that is ten times slower than the surrounding work, and it cannot fuse.
"""

import functools
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_LONGEST_SHORT = 32


@functools.partial(jax.jit, static_argnums=(0, 2), inline=True)
def _fold(combine: Callable[[Array, Array], Array], values: Array, axis: int) -> Array:
    return functools.reduce(combine, jnp.unstack(values, axis=axis))


def _reduce(plain, combine, values, axis, identity):
    values = jnp.asarray(values)
    axes = tuple(range(values.ndim)) if axis is None else (axis % values.ndim,)
    count = values.size if axis is None else values.shape[axis]
    if not 0 < count <= _LONGEST_SHORT:
        return plain(values, axis)
    if os.environ.get("FOLD"):
        return _fold(combine, values.ravel(), 0) if axis is None else _fold(combine, values, axis)
    if count == 1:
        return jnp.squeeze(values, axes)
    return (_sum if plain is jnp.sum else _max)(values, axes)

@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sum(values, axes):
    return jax.lax.reduce(values, jnp.zeros((), values.dtype), lambda a, b: jax.lax.select(a == a, a + b, a), axes)
_sum.defjvp(lambda axes, p, t: (_sum(p[0], axes), jnp.sum(t[0], axes)))
@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _max(values, axes):
    return jax.lax.reduce(values, jnp.full((), -jnp.inf, values.dtype), lambda a, b: jax.lax.select((a > b) | (a != a), a, b), axes)
_max.defjvp(lambda axes, p, t: jax.jvp(lambda v: jnp.max(v, axes), p, t))

def sum_over(values: Array, axis: int | None = None) -> Array:
    return _reduce(jnp.sum, jax.lax.add, values, axis, 0)


def max_over(values: Array, axis: int | None = None) -> Array:
    return _reduce(jnp.max, jax.lax.max, values, axis, 0)
