"""A whole run as one operation, which `vmap` only marks as a batch.

How to go through the batch is chosen when it is lowered, by the platform and the shapes. So only
the form that will run is ever traced.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.backends.in_xla import joining, rewriting

Output = TypeVar("Output")
Run = Callable[..., Sequence[Array]]

_CHUNK = 64
# A member with an array of this size is worth its kernels' launches by itself.
_LARGEST_IN_A_CHUNK = 2**11


def as_whole_run(compute: Callable[[], Output]) -> Output:
    """`compute()`, which must not be differentiated."""
    traced, shape = jax.make_jaxpr(compute, return_shape=True)()
    member = rewriting.flattened(jaxprs.with_constants_as_inputs(traced))
    # Going through a batch in turns would undo its sharding, and reorder its effects.
    if member.effects or jax.device_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        outputs = walker.walk(member, traced.consts, walker.bind)
    else:
        outputs = on_batch(member, traced.consts, (False,) * len(traced.consts), None)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


def on_batch(
    member: Any, inputs: Sequence[Array], batched: tuple[bool, ...], size: int | None
) -> Any:
    every = tuple(range(len(member.out_avals)))
    return _run.bind(*inputs, member=member, wanted=every, batched=batched, size=size)


def _function(member: Any) -> Run:
    return lambda *inputs: walker.walk(member, inputs, walker.bind)


def _at_once(*inputs: Array, member: Any, batched: Sequence[bool], size: int | None) -> Any:
    if size is None:
        return _function(member)(*inputs)
    axes = tuple(0 if flag else None for flag in batched)
    return jax.vmap(_function(member), axes, axis_size=size)(*inputs)


def _in_turns(run: Run, inputs: Sequence[Array], batched: Sequence[bool]) -> Any:
    def one(rows: list[Array]) -> Sequence[Array]:
        own = iter(rows)
        return run(*(next(own) if flag else a for a, flag in zip(inputs, batched, strict=True)))

    return jax.lax.map(one, [a for a, flag in zip(inputs, batched, strict=True) if flag])


def _in_chunks(*inputs: Array, member: Any, batched: Sequence[bool], size: int) -> Any:
    """A chunk stays in the cache. The last repeats a member, so that all have one shape."""
    count = max(size // _CHUNK, 1)
    lanes = -(-size // count)
    places = jnp.minimum(jnp.arange(count * lanes), size - 1).reshape(count, lanes)
    chunks = [a[places] if flag else a for a, flag in zip(inputs, batched, strict=True)]
    run = functools.partial(_at_once, member=member, batched=batched, size=lanes)
    return [a.reshape(count * lanes, *a.shape[2:])[:size] for a in _in_turns(run, chunks, batched)]


def _on_cpu(*inputs: Array, member: Any, batched: Sequence[bool], size: int | None) -> Any:
    if size != 0 and (joined := joining.joinable(member)) is not None:
        run = _function(joined)
        return joining.as_one_kernel(
            run if size is None else lambda *whole: _in_turns(run, whole, batched), *inputs
        )
    member = rewriting.flattened(member, rewriting.for_cpu)
    if not size:
        return _at_once(*inputs, member=member, batched=batched, size=size)
    if jaxprs.largest_array(member) > _LARGEST_IN_A_CHUNK:
        return _in_turns(_function(member), inputs, batched)
    return _in_chunks(*inputs, member=member, batched=batched, size=size)


def _kinds(*_: Any, member: Any, wanted: Sequence[int], size: int | None, **__: Any) -> list[Any]:
    kinds = [member.out_avals[place] for place in wanted]
    if size is None:
        return kinds
    return [jax.core.ShapedArray((size, *k.shape), k.dtype, k.weak_type) for k in kinds]


def _batch(
    inputs: Sequence[Array], axes: Sequence[Any], *, batched: Any, size: int | None, **params: Any
) -> tuple[list[Array], list[int]]:
    """Under a further `vmap` the two batches become one."""
    count = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)
    shape = (count,) if size is None else (count, size)
    total = count * (1 if size is None else size)

    def merged(array: Array, axis: int | None, is_inner: bool) -> Array:
        if axis is None and not is_inner:
            return array
        array = array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        array = array if is_inner or size is None else array[:, None]
        own = array.shape[len(shape) :]
        return jnp.broadcast_to(array, (*shape, *own)).reshape(total, *own)

    flags = tuple(axis is not None or flag for axis, flag in zip(axes, batched, strict=True))
    outputs = _run.bind(*map(merged, inputs, axes, batched), batched=flags, size=total, **params)
    return [a.reshape(*shape, *a.shape[1:]) for a in outputs], [0] * len(outputs)


def _without_unused(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """XLA cannot tell by itself that, say, the history is not wanted."""
    equation = others[-1]  # JAX 0.12 passes one more argument before it.
    if not any(used):
        return [False] * len(equation.invars), None
    wanted = tuple(itertools.compress(equation.params["wanted"], used))
    outputs = itertools.compress(equation.outvars, used)
    params = equation.params | {"wanted": wanted}
    return [True] * len(equation.invars), equation.replace(outvars=list(outputs), params=params)


def _for_wanted(form: Callable[..., Any]) -> Callable[..., Any]:
    def run(*inputs: Array, member: Any, wanted: Sequence[int], **batch: Any) -> Any:
        jaxpr = member.jaxpr.replace(outvars=[member.jaxpr.outvars[place] for place in wanted])
        with jax.numpy_dtype_promotion("standard"):
            return form(*inputs, member=jaxprs.pruned(member.replace(jaxpr=jaxpr)), **batch)

    return run


_run = core.Primitive(jaxprs.WHOLE_RUN)
_run.multiple_results = True
# Its lowering expands any high-level primitives, such as `searchsorted` in JAX 0.12.
_run.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_run.def_impl(_for_wanted(_at_once))
_run.def_abstract_eval(_kinds)
batching.primitive_batchers[_run] = _batch
partial_eval.dce_rules[_run] = _without_unused
mlir.register_lowering(_run, mlir.lower_fun(_for_wanted(_at_once)))
mlir.register_lowering(_run, mlir.lower_fun(_for_wanted(_on_cpu)), platform="cpu")
