"""Under a large `vmap` on a CPU, runs the members a chunk at a time.

A chunk stays in the cache. It does not wait for its few slowest members, who start again at the
back of the queue, among their like.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import hoist_constants

Output = TypeVar("Output")

_LEFT_BEHIND = 0.125  # Of a chunk, at most.


def in_chunks(
    compute: Callable[[Array | None], Output], chunk: int, was_cut: Callable[[Output], Array]
) -> Output:
    """`compute(few)` may give up on its batch once only `few` are still running."""
    # Slicing a batch would undo its sharding over several devices.
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return compute(None)
    hoisted, constants = hoist_constants(compute, jnp.int32(0))

    def _whole_run(inputs: list[Array], few: Array) -> Output:
        return hoisted(inputs, few)

    # JAX batches a jitted function once, however often it is called.
    queue = _Queue(jax.jit(_whole_run), chunk, was_cut)
    batchable = custom_vmap(lambda inputs: queue.run(inputs, jnp.int32(0)))

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], inputs: list[Array]) -> tuple[Output, Any]:
        outputs = queue.on_batch(size, batched[0], inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return batchable(constants)


@dataclasses.dataclass(frozen=True)
class _Queue(Generic[Output]):
    run: Callable[[list[Array], Array], Output]
    chunk: int
    was_cut: Callable[[Output], Array]

    def _at_once(self, batched: list[bool], inputs: list[Array], few: Any = 0) -> Output:
        axes = [0 if flag else None for flag in batched]
        return jax.vmap(self.run, (axes, None))(inputs, jnp.int32(few))

    def on_batch(self, size: int, batched: list[bool], inputs: list[Array]) -> Output:
        """Under a further `vmap` the two batches become one."""
        if size < 2 * self.chunk:
            return self._at_once(batched, inputs)

        @custom_vmap
        def members(inputs: list[Array]) -> Output:
            return jax.lax.platform_dependent(  # A CPU may be exporting for an accelerator.
                cpu=lambda: self._in_turns(size, batched, inputs),
                default=lambda: self._at_once(batched, inputs),
            )

        @members.def_vmap
        def rule(count: int, outer: list[Any], inputs: list[Array]) -> tuple[Output, Any]:
            def merged(array: Array, *has: bool) -> Array:
                both = jnp.expand_dims(array, [axis for axis in (0, 1) if not has[axis]])
                return jnp.broadcast_to(both, (count, size, *both.shape[2:])).reshape(
                    count * size, *both.shape[2:]
                )

            axes = list(zip(outer[0], batched, strict=True))
            flat = [merged(a, *has) if any(has) else a for a, has in zip(inputs, axes, strict=True)]
            outputs = self.on_batch(count * size, list(map(any, axes)), flat)
            outputs = jax.tree.map(lambda a: a.reshape(count, size, *a.shape[1:]), outputs)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return members(inputs)

    def _in_turns(self, size: int, batched: list[bool], inputs: list[Array]) -> Output:
        """A chunk that is short repeats its last member, so that all have one shape."""
        few, lanes = int(_LEFT_BEHIND * self.chunk), jnp.arange(self.chunk, dtype=jnp.int32)

        def on(members: Array, few: Any) -> Output:
            own = [a[members] if flag else a for a, flag in zip(inputs, batched, strict=True)]
            return self._at_once(batched, own, few)

        def turn(carry: tuple[Array, Array, Array, Output]) -> tuple[Array, Array, Array, Output]:
            head, tail, queue, outputs = carry
            members = queue[jnp.minimum(head + lanes, tail - 1)]
            found = on(members, jnp.where(head + self.chunk <= size, few, 0))
            cut = self.was_cut(found)
            counts = jnp.cumsum(cut, dtype=jnp.int32)
            return (
                jnp.minimum(head + self.chunk, tail),
                tail + counts[-1],
                queue.at[jnp.where(cut, tail + counts - 1, queue.size)].set(members, mode="drop"),
                jax.tree.map(lambda whole, part: whole.at[members].set(part), outputs, found),
            )

        blank = jax.tree.map(
            lambda a: jnp.zeros_like(a, shape=(size, *a.shape[1:])),
            tree.zeros_of(lambda: on(lanes, 0)),
        )
        queue = jnp.arange(size + size // self.chunk * few, dtype=jnp.int32)
        start = jnp.int32(0), jnp.int32(size), queue, blank
        return jax.lax.while_loop(lambda carry: carry[0] < carry[1], turn, start)[-1]
