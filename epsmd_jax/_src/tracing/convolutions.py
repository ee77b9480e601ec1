"""Lays each convolution out as XLA's quick CPU kernel wants it.

XLA does so itself, but not inside a loop or a branch. There the gradient of a small network takes
ten times as long.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epsmd_jax._src.tracing import walker

_CONVOLUTION = "conv_general_dilated"
_BODIES = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("body_jaxpr",),
    "cond": ("branches",),
    "closed_call": ("call_jaxpr",),
}


def _convolves(program: Any) -> bool:
    return any(equation.primitive.name == _CONVOLUTION for equation in walker.equations(program))


def laid_out(program: Any) -> Any:
    """A closed jaxpr that computes the same."""
    if jax.default_backend() != "cpu" or not _convolves(program):
        return program
    kinds = [variable.aval for variable in walker.opened(program)[0].invars]
    return jax.make_jaxpr(lambda *inputs: walker.walk(program, inputs, bind))(*kinds)


def bind(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    """The walker's rule."""
    params = equation.params
    if jax.default_backend() != "cpu":
        return walker.bind(equation, inputs)
    if equation.primitive.name == _CONVOLUTION and params.get("out_sharding") is None:
        return [_channels_last(equation, inputs)]
    bodies = {
        name: jax.tree.map(laid_out, params[name])
        for name in _BODIES.get(equation.primitive.name, ())
    }
    return walker.bind(equation.replace(params=params | bodies) if bodies else equation, inputs)


def _channels_last(equation: Any, inputs: list[Any]) -> Any:
    """The barriers keep XLA from folding the transposes back in."""
    (batch, channel, *space), (out, within, *window), result = equation.params["dimension_numbers"]
    image = jnp.transpose(inputs[0], (batch, *space, channel))
    kernel = jnp.transpose(inputs[1], (*window, within, out))
    last = image.ndim - 1
    usual = (0, last, *range(1, last))
    layout = jax.lax.ConvDimensionNumbers(usual, (last, last - 1, *range(last - 1)), usual)
    changed = equation.replace(params=equation.params | {"dimension_numbers": layout})
    (output,) = walker.bind(changed, jax.lax.optimization_barrier((image, kernel)))
    order = np.argsort((result[0], *result[2:], result[1])).tolist()
    return jnp.transpose(jax.lax.optimization_barrier(output), order)
