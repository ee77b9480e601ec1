"""Gives reverse mode to a function that has only forward mode, as one with a `while_loop` does."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import hoist_constants


def lacks_reverse_mode(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    def pull_back() -> PyTree:
        outputs, pullback = jax.vjp(function, x)
        return pullback(outputs)

    try:
        jax.eval_shape(pull_back)
    except ValueError:
        return True
    return False


def through_forward_mode(function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """`function(x)`, whose derivative is a product with its Jacobian: a pass for each input."""
    pure, constants = hoist_constants(function, x)
    leaves, structure = jax.tree.flatten((constants, x))
    return _reversible(lambda *inputs: pure(*jax.tree.unflatten(structure, inputs)))(*leaves)


def _reversible(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        outputs = wrapped(*primals)
        slopes = tree.zeros_like(outputs)
        for place, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                jacobian = _reversible(jax.jacfwd(function, place))(*primals)
                along = functools.partial(
                    jnp.tensordot, b=tangent, axes=tangent.ndim, precision="highest"
                )
                slopes = tree.add(slopes, tree.cast_like(jax.tree.map(along, jacobian), slopes))
        return outputs, slopes

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
