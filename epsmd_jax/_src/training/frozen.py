"""Which parameters an optimiser leaves frozen, as under `optax.partition` or `optax.freeze`."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.support import PyTree, tree

# A warm-up starts at zero, so one group's first update may come before another's.
_UPDATES_TO_SEE = 2
# `optax.MultiSteps` gives updates only now and then.
_MOST_CALLS = 1024


def frozen_leaves(optimizer: Any, x: PyTree, average: PyTree) -> PyTree:
    """For each leaf, whether it never moved because the optimiser updates only others.

    Steps that are lost in a large leaf's round-off leave it still too. So the optimiser is asked,
    with a gradient that is nowhere zero.
    """
    still = jax.tree.map(lambda a, b: jnp.all(a == b), x, average)
    if optimizer is None or len(jax.tree.leaves(x)) < 2:
        return tree.zeros_like(still)
    optimizer = optax.with_extra_args_support(optimizer)

    def is_open(carry: tuple[Any, PyTree, Array, Array]) -> Array:
        _, frozen, seen, calls = carry
        may_be_frozen = jnp.stack(jax.tree.leaves(frozen)).any()
        return may_be_frozen & (seen < _UPDATES_TO_SEE) & (calls < _MOST_CALLS)

    def ask(carry: tuple[Any, PyTree, Array, Array]) -> tuple[Any, PyTree, Array, Array]:
        state, frozen, seen, calls = carry
        value = jnp.ones((), tree.dtype(x))
        updates, state = optimizer.update(tree.scatter(x, 0), state, x, value=value)
        is_zero = jax.tree.map(lambda update: jnp.all(update == 0), updates)
        frozen = jax.tree.map(jnp.logical_and, frozen, is_zero)
        return state, frozen, seen + ~tree.every(is_zero), calls + 1

    start = optimizer.init(x), still, jnp.int32(0), jnp.int32(0)
    _, frozen, seen, _ = jax.lax.while_loop(is_open, ask, start)
    return jax.tree.map(lambda flag: flag & (seen > 0), frozen)
