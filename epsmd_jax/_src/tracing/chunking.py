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
        hoisted, constants = hoist_constants(compute)

        def _whole_run(inputs: list[Array]) -> Output:
            return hoisted(inputs)

        run = jax.jit(_whole_run)  # JAX then batches it once, however often it is called.
        batchable = custom_vmap(run)

        @batchable.def_vmap
        def rule(size: int, batched: list[Any], inputs: list[Array]) -> tuple[Output, Any]:
            outputs = _on_members(run, chunk, size, batched[0])(inputs)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return batchable(constants)

    return chunked


def _on_members(
    run: Callable[[list[Array]], Output], chunk: int, size: int, batched: list[bool]
) -> Callable[[list[Array]], Output]:
    """Under a further `vmap` the two batches become one."""
    at_once = jax.vmap(run, ([0 if flag else None for flag in batched],), axis_size=size)
    if size < 2 * chunk:
        return at_once

    @custom_vmap
    def members(inputs: list[Array]) -> Output:
        mapped = functools.partial(_mapped, at_once, size, chunk, batched)
        # A CPU may be exporting for an accelerator.
        return jax.lax.platform_dependent(inputs, cpu=mapped, default=at_once)

    @members.def_vmap
    def rule(count: int, outer: list[Any], inputs: list[Array]) -> tuple[Output, Any]:
        def merged(array: Array, by_outer: bool, by_inner: bool) -> Array:
            own = array.shape[by_outer + by_inner :]
            both = jnp.expand_dims(
                array, [axis for axis, has in enumerate((by_outer, by_inner)) if not has]
            )
            return jnp.broadcast_to(both, (count, size, *own)).reshape(count * size, *own)

        flags = [a or b for a, b in zip(outer[0], batched, strict=True)]
        given = zip(inputs, outer[0], batched, strict=True)
        flat = [merged(a, *by) if any(by) else a for a, *by in given]
        outputs = _on_members(run, chunk, count * size, flags)(flat)
        outputs = jax.tree.map(lambda a: a.reshape(count, size, *a.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return members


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
