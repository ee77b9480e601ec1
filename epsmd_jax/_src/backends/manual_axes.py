"""Runs under `shard_map`, where each value's type says whether it differs between devices.

A loop's carry must keep its type, yet most of ours start as constants. So the solver is traced as
if nothing differed, and then replayed with every value marked as differing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from epsmd_jax._src.backends import walker
from epsmd_jax._src.support.tangents import with_tangent

Output = TypeVar("Output")


def varying_axes(values: Any) -> frozenset[str]:
    tracers = (leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def on_each_device(function: Callable[[list[Any]], Output], inputs: list[Any]) -> Output:
    """`function(inputs)`, for a list of arrays and `None`s."""
    axes = varying_axes(inputs)
    if not axes:
        return function(inputs)
    kinds = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(
            a.shape, a.dtype, weak_type=a.weak_type, sharding=jax.typeof(a).sharding
        ),
        inputs,
    )
    traced, shape = jax.make_jaxpr(function, return_shape=True)(kinds)
    return jax.tree.unflatten(
        jax.tree.structure(shape), _replay(axes, traced, *jax.tree.leaves(inputs))
    )


def _varying(axes: frozenset[str], values: Sequence[Any]) -> list[Any]:
    missing = [tuple(axes - varying_axes(value)) for value in values]
    return [
        jax.lax.pcast(v, m, to="varying") if m else v for v, m in zip(values, missing, strict=True)
    ]


def _replay(axes: frozenset[str], program: Any, *inputs: Any) -> list[Any]:
    return _varying(axes, walker.walk(program, inputs, functools.partial(_bind, axes)))


def _bind(axes: frozenset[str], equation: Any, inputs: list[Any]) -> Sequence[Any]:
    name, params, inputs = equation.primitive.name, equation.params, _varying(axes, inputs)
    replay = functools.partial(_replay, axes)
    if name == "pvary":
        return inputs
    if name == "while":
        for_test, for_body, start = walker.while_inputs(equation, inputs)
        return jax.lax.while_loop(
            lambda carry: replay(params["cond_jaxpr"], *for_test, *carry)[0],
            lambda carry: replay(params["body_jaxpr"], *for_body, *carry),
            start,
        )
    if name == "cond":
        return jax.lax.switch(
            inputs[0], [functools.partial(replay, b) for b in params["branches"]], *inputs[1:]
        )
    if name == "scan":
        fixed, start, scanned = walker.scan_inputs(equation, inputs)

        def turn(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = replay(params["jaxpr"], *fixed, *carry, *rows)
            return outputs[: len(start)], outputs[len(start) :]

        end, stacked = jax.lax.scan(turn, start, scanned, params["length"], params["reverse"])
        return [*end, *stacked]
    called = walker.callee(equation, inputs)
    # The answer's derivative is a rule, which a replay of its body would lose.
    if called and walker.function_name(called[0]) != with_tangent.fun.__name__:
        return replay(called[0], *called[1])
    return walker.bind(equation, inputs)
