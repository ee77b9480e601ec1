"""Calls NumPy code from inside a traced program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def on_host(function: Callable[..., Any], shape: tuple[int, ...], *arrays: Array) -> Array:
    """`function(*arrays)`, which must have `shape`. All share one floating dtype.

    They cross as raw bits, since a callback's thread does not see `with jax.enable_x64()`.
    """
    dtype, shapes = arrays[0].dtype, tuple(array.shape for array in arrays)
    output = jax.eval_shape(_bits, jax.ShapeDtypeStruct(shape, dtype))

    def callback(*bits: Array) -> np.ndarray:
        inputs = (
            np.array(b).reshape(-1).view(dtype).reshape(s)
            for b, s in zip(bits, shapes, strict=True)
        )
        return np.array(function(*inputs), dtype).reshape(-1).view(np.uint32).reshape(output.shape)

    vars(callback)["takes_numpy"] = True  # A run in NumPy can then call it directly.
    bits = jax.pure_callback(callback, output, *map(_bits, arrays), vmap_method="sequential")
    return jax.lax.bitcast_convert_type(bits, dtype)


def _bits(array: Array) -> Array:
    return jax.lax.bitcast_convert_type(array, jnp.uint32)
