"""The Euclidean projection on a simplex: `max(x − level, 0)`, at the level that gives the total."""

import jax
import jax.numpy as jnp
from jax import Array

_LONGEST_UNSORTED = 24


def below_peak(x: Array) -> Array:
    return x - jnp.max(jax.lax.stop_gradient(x), -1)[..., None]


def project_on_simplex(x: Array, total: Array) -> Array:
    """Projects along the last axis; `total` is a scalar, or has one entry on that axis."""
    # Without the shift, `total` is lost in rounding beside large entries.
    x = below_peak(x)
    height = x - _level(x, jnp.broadcast_to(total, (*x.shape[:-1], 1)))
    return jnp.where(height < 0, 0, height)


@jax.custom_jvp
def _level(x: Array, total: Array) -> Array:
    """The largest, over k, of the k largest entries' sum less `total`, divided by k."""
    if x.shape[-1] > _LONGEST_UNSORTED:
        sums = jnp.cumsum(-jnp.sort(-x, axis=-1), axis=-1)
        counts = jnp.cumsum(jnp.ones_like(x), axis=-1)
    else:  # Comparing all pairs fuses into one loop; a sort does not.
        is_above = x[..., None, :] >= x[..., None]
        sums = jnp.sum(jnp.where(is_above, x[..., None, :], 0), -1)
        counts = jnp.sum(is_above.astype(x.dtype), -1)
    return jnp.minimum(jnp.max((sums - total) / counts, axis=-1, keepdims=True), 0)


@_level.defjvp
def _level_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    level = _level(*primals)
    support = primals[0] >= level
    excess = jnp.sum(jnp.where(support, tangents[0], 0), -1, keepdims=True) - tangents[1]
    return level, excess / jnp.sum(support.astype(level.dtype), -1)[..., None]
