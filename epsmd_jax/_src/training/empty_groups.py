"""A mean over a group that the batch lacks is 0/0. Its NaN would spoil every other slope too."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.support import PyTree, tree


def _guarded(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    if equation.primitive.name == "div" and jnp.issubdtype(
        equation.outvars[0].aval.dtype, jnp.floating
    ):
        inputs = [inputs[0], tree.nonzero(jnp.asarray(inputs[1], equation.invars[1].aval.dtype))]
    return walker.bind(equation, inputs)


def pull(constraints: Callable[[PyTree], jax.Array], x: PyTree, weights: jax.Array) -> PyTree:
    """`Jᵀ·weights`, with each divisor of zero taken as one. An empty group's weight must be
    zero."""
    traced, _ = jaxprs.flat_trace(constraints, x)
    _, pullback = jax.vjp(lambda z: walker.walk(traced, jax.tree.leaves(z), _guarded)[0], x)
    (force,) = pullback(weights)
    return tree.where(tree.all_finite(force), force, tree.zeros_like(force))
