"""Lays each convolution out as XLA's quick CPU kernel wants it.

XLA does so itself, but not inside a loop or a branch. There the gradient of a small network takes
ten times as long.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends import walker


def laid_out(equation: Any) -> Callable[..., Array] | None:
    """What to compute in place of a convolution."""
    is_convolution = equation.primitive.name == "conv_general_dilated"
    if is_convolution and equation.params.get("out_sharding") is None:
        return functools.partial(_channels_last, equation)
    return None


def _channels_last(equation: Any, image: Array, kernel: Array) -> Array:
    """The barriers keep XLA from folding the transposes back in."""
    (batch, channel, *space), (out, within, *window), result = equation.params["dimension_numbers"]
    image = jnp.transpose(image, (batch, *space, channel))
    kernel = jnp.transpose(kernel, (*window, within, out))
    last = image.ndim - 1
    usual = (0, last, *range(1, last))
    layout = jax.lax.ConvDimensionNumbers(usual, (last, last - 1, *range(last - 1)), usual)
    changed = equation.replace(params=equation.params | {"dimension_numbers": layout})
    (output,) = walker.bind(changed, jax.lax.optimization_barrier((image, kernel)))
    order = np.argsort((result[0], *result[2:], result[1])).tolist()
    return jnp.transpose(jax.lax.optimization_barrier(output), order)
