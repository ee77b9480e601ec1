"""Under a large `vmap` on a CPU, works on the members that need it, a chunk at a time.

A chunk stays in the cache, its inner loops wait only for its own slowest member, and a member that
has ended costs almost nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import batch_max, hoist_constants

Output = TypeVar("Output")
Pure = Callable[[list[Array]], Output]

CHUNK = 256


def where_needed(needed: Array, compute: Callable[[], Output], otherwise: Output) -> Output:
    """`compute() if needed else otherwise`, for work that at least one member needs."""
    # Gathering members would undo the sharding of a batch over several devices.
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return tree.where(needed, compute(), otherwise)
    pure, constants = hoist_constants(compute)

    def choose(needed: Array, constants: list[Array], otherwise: Output) -> Output:
        return tree.where(needed, pure(constants), otherwise)

    batchable = custom_vmap(choose)

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], *inputs: Any) -> tuple[Output, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        at_once = jax.vmap(choose, axes)
        if size < 2 * CHUNK or axes[0] is None:
            outputs = at_once(*inputs)
        else:  # A CPU may be exporting for an accelerator.
            chunked = functools.partial(_in_chunks, pure, size, axes)
            outputs = jax.lax.platform_dependent(*inputs, cpu=chunked, default=at_once)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return batchable(needed, constants, otherwise)


def _in_chunks(
    pure: Pure[Output],
    size: int,
    axes: Any,
    needed: Array,
    constants: list[Array],
    otherwise: Output,
) -> Output:
    otherwise = jax.vmap(lambda old: old, (axes[2],), axis_size=size)(otherwise)
    padded_size = size + -size % CHUNK
    (members,) = jnp.nonzero(needed, size=padded_size, fill_value=jnp.argmax(needed))
    places = jnp.maximum(jnp.cumsum(needed) - 1, 0)

    def compute_member(member: Array) -> Output:
        pairs = zip(constants, axes[1], strict=True)
        return pure([value if axis is None else _pick(value, member) for value, axis in pairs])

    def add_chunk(number: Array, packed: Output) -> Output:
        start = number * CHUNK
        chunk = jax.vmap(compute_member)(jax.lax.dynamic_slice_in_dim(members, start, CHUNK))
        insert = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(insert, packed, chunk)

    empty = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(padded_size, *a.shape[1:])), otherwise)
    packed = jax.lax.fori_loop(0, batch_max(places[-1]) // CHUNK + 1, add_chunk, empty)
    computed = jax.tree.map(lambda leaf: _pick(leaf, places), packed)
    return jax.vmap(tree.where)(needed, computed, otherwise)


def _pick(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
