"""Gives a value a derivative of any order, without differentiating what found it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from epsmd_jax._src.support import PyTree
from epsmd_jax._src.support.staging import hoist_constants

# From the value, the inputs and their tangents to the value's tangent. It may hold no tracer.
TangentRule = Callable[[PyTree, PyTree, PyTree], PyTree]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_tangent(rule: TangentRule, value: PyTree, inputs: PyTree) -> PyTree:
    """`value`, as a function of `inputs`. It must be batched wherever its tangent is."""
    # In reverse mode through a `scan`, JAX 0.10 puts a function's body in place of its rule, and
    # second derivatives would be zero. It does not look inside a checkpoint.
    return jax.checkpoint(functools.partial(_spare, rule), prevent_cse=False)(value, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spare(rule: TangentRule, value: PyTree, inputs: PyTree) -> PyTree:
    return value


def _jvp(rule: TangentRule, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    value = with_tangent(rule, *primals)  # Through the rule again, for higher orders.
    return value, rule(value, primals[1], tangents[1])


with_tangent.defjvp(_jvp)
_spare.defjvp(_jvp)


def same_change(_: PyTree, __: PyTree, change: PyTree) -> PyTree:
    """The rule for inputs that are the value in another form, which no plain call then computes."""
    return change


def with_slope_of(value: Array, smooth: Array) -> Array:
    """`value`, with the derivative of `smooth`: the straight-through estimator."""
    return jax.lax.stop_gradient(value) + (smooth - jax.lax.stop_gradient(smooth))


def detached(run: Callable[[], PyTree]) -> tuple[PyTree, list[Array]]:
    """`run()` with no derivative, and all the numbers that it read."""
    pure, inputs = hoist_constants(run)
    return pure(jax.lax.stop_gradient(inputs)), inputs


def batched_like(flag: Array, value: PyTree) -> PyTree:
    """`vmap` leaves a constant unbatched, and JAX then gives it the shape of its tangent."""
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), value)
