"""The Euclidean projection on a simplex: `max(x − level, 0)`, at the level that gives the total."""

import functools
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support import interpreting
from epsmd_jax._src.support.reductions import max_over, sum_over

_LONGEST_NETWORK = 24


def below_peak(x: Array) -> Array:
    return x - max_over(jax.lax.stop_gradient(x), -1)[..., None]


def project_on_simplex(x: Array, total: Array) -> Array:
    """Projects along the last axis; `total` is a scalar, or has one entry on that axis."""
    # Without the shift, `total` is lost in rounding beside large entries.
    x = below_peak(x)
    height = x - _level(x, jnp.broadcast_to(total, (*x.shape[:-1], 1)))
    return jnp.where(height < 0, 0, height)


@jax.custom_jvp
def _level(x: Array, total: Array) -> Array:
    """The largest, over k, of the k largest entries' sum less `total`, divided by k."""
    if x.shape[-1] > _LONGEST_NETWORK or interpreting.is_on():
        sums = jnp.cumsum(-jnp.sort(-x, axis=-1), axis=-1)
        counts = jnp.cumsum(jnp.ones_like(x), axis=-1)
        return jnp.minimum(jnp.max((sums - total) / counts, axis=-1, keepdims=True), 0)
    # A sorting network fuses into one loop that vectorises over a batch; a sort does not.
    entries = list(jnp.unstack(x, axis=-1))
    for i, j in _comparisons(len(entries)):
        entries[i], entries[j] = _ordered(entries[i], entries[j])
    excesses = itertools.accumulate([entries[0] - total[..., 0], *entries[1:]])
    levels = (excess / count for count, excess in enumerate(excesses, 1))
    return functools.reduce(lambda a, b: _ordered(a, b)[0], levels)[..., None]


@_level.defjvp
def _level_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    level = _level(*primals)
    support = primals[0] >= level
    # The tangent must be transposable, which `sum_over` is not.
    excess = jnp.sum(jnp.where(support, tangents[0], 0), -1, keepdims=True) - tangents[1]
    return level, excess / sum_over(support.astype(level.dtype), -1)[..., None]


def _ordered(a: Array, b: Array) -> tuple[Array, Array]:
    return jax.lax.select(a > b, a, b), jax.lax.select(a > b, b, a)


def _comparisons(count: int) -> Iterator[tuple[int, int]]:
    """The pairs of Batcher's odd–even merge sort."""
    for stage in range((count - 1).bit_length()):
        run = 2**stage
        for gap in (run >> halvings for halvings in range(stage + 1)):
            for low in range(count - gap):
                in_one_merge = low // (2 * run) == (low + gap) // (2 * run)
                if in_one_merge and (low // gap) % 2 == (gap != run):
                    yield low, low + gap
