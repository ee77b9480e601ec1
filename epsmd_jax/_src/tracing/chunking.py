"""Under a large `vmap` on a CPU, runs the members a chunk at a time.

A chunk stays in the cache, and waits only for its own slowest member.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from epsmd_jax._src.support.staging import hoist_constants

Output = TypeVar("Output")


def in_chunks(compute: Callable[[], Output], chunk: int) -> Callable[[], Output]:
    # Slicing a batch would undo its sharding over several devices.
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return compute

    def chunked() -> Output:
        pure, constants = hoist_constants(compute)
        batchable = custom_vmap(pure)

        @batchable.def_vmap
        def rule(size: int, batched: list[Any], inputs: list[Array]) -> tuple[Output, Any]:
            at_once = jax.vmap(pure, ([0 if flag else None for flag in batched[0]],))
            if size < 2 * chunk:
                outputs = at_once(inputs)
            else:  # A CPU may be exporting for an accelerator.
                mapped = functools.partial(_mapped, at_once, size, chunk, batched[0])
                outputs = jax.lax.platform_dependent(inputs, cpu=mapped, default=at_once)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return batchable(constants)

    return chunked


def _mapped(
    at_once: Callable[[list[Array]], Output],
    size: int,
    chunk: int,
    batched: list[bool],
    inputs: list[Array],
) -> Output:
    """The last chunk overlaps the one before, so that all have one shape."""

    def one_chunk(start: Array) -> Output:
        pairs = zip(inputs, batched, strict=True)
        return at_once(
            [jax.lax.dynamic_slice_in_dim(a, start, chunk) if flag else a for a, flag in pairs]
        )

    def joined(chunks: Array) -> Array:
        rows = chunks.reshape(len(chunks) * chunk, *chunks.shape[2:])
        whole = size // chunk * chunk
        return rows if whole == size else jnp.concatenate([rows[:whole], rows[whole - size :]])

    return jax.tree.map(
        joined, jax.lax.map(one_chunk, jnp.minimum(jnp.arange(0, size, chunk), size - chunk))
    )
