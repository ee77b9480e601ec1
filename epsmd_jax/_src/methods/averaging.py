"""Running averages that do not depend on when the run will end, so that it can be resumed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support.tree import PyTree, Scalar


def recent_weight(count: Array, power: float, dtype: Any) -> Array:
    """The newest term's share of an average that weights term k like `k**power`."""
    return (power + 1) / (jnp.asarray(count, dtype) + power + 1)


def smoothing_weight(count: Array, least: float, dtype: Any) -> Array:
    """The newest term's share of a plain mean that becomes an exponential one."""
    return jnp.maximum(1 / (jnp.asarray(count, dtype) + 1), least)


def blend_lengths(old: PyTree, new: PyTree, weight: Scalar) -> PyTree:
    """A running root mean square, entry by entry, in which `new` has the share `weight`."""
    return jax.tree.map(lambda a, b: jnp.hypot((1 - weight) ** 0.5 * a, weight**0.5 * b), old, new)
