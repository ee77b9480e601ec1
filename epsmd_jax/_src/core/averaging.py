"""Running averages that do not depend on when the run will end, so that it can be resumed."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def recent_weight(count: Array, power: float, dtype: Any) -> Array:
    """The newest term's share of an average that weights term k like `k**power`."""
    return (power + 1) / (jnp.asarray(count, dtype) + power + 1)


def smoothing_weight(count: Array, least: float, dtype: Any) -> Array:
    """The newest term's share of a plain mean that becomes an exponential one."""
    return jnp.maximum(1 / (jnp.asarray(count, dtype) + 1), least)


def track_length(old: Array, new: Array, weight: float) -> Array:
    """A running root mean square that starts at its first term and skips those not finite."""
    blended = jnp.where(old > 0, jnp.hypot((1 - weight) ** 0.5 * old, weight**0.5 * new), new)
    return jnp.where(jnp.isfinite(new), blended, old).astype(old.dtype)
