"""Runs under `shard_map`, where each value's type says whether it differs between devices.

A loop's carry must keep its type, yet most of ours start as constants. So the solver is traced as
if nothing differed, and then replayed with every value marked as differing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from epsmd_jax._src.tracing import jaxprs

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
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    return _varying(
        axes, jaxprs.interpret(jaxpr, constants, inputs, functools.partial(_bind, axes))
    )


def _bind(axes: frozenset[str], equation: Any, inputs: list[Any]) -> Sequence[Any]:
    name, params, inputs = equation.primitive.name, equation.params, _varying(axes, inputs)
    replay = functools.partial(_replay, axes)
    if name == "pvary":
        return inputs
    if name == "while":
        tests, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: replay(params["cond_jaxpr"], *inputs[:tests], *carry)[0],
            lambda carry: replay(params["body_jaxpr"], *inputs[tests:fixed], *carry),
            inputs[fixed:],
        )
    if name == "cond":
        return jax.lax.switch(
            inputs[0], [functools.partial(replay, b) for b in params["branches"]], *inputs[1:]
        )
    if name == "scan":
        fixed, carried = jaxprs.scan_counts(equation)

        def body(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = replay(params["jaxpr"], *inputs[:fixed], *carry, *rows)
            return outputs[:carried], outputs[carried:]

        carry, stacked = jax.lax.scan(
            body,
            inputs[fixed : fixed + carried],
            inputs[fixed + carried :],
            params["length"],
            params["reverse"],
        )
        return [*carry, *stacked]
    if name == "custom_linear_solve":
        before = params["const_lengths"].matvec + params["const_lengths"].vecmat
        constants, after = (
            inputs[before : before + params["const_lengths"].solve],
            sum(params["const_lengths"]),
        )
        return replay(params["jaxprs"].solve, *constants, *inputs[after:])
    called = (
        params.get("call_jaxpr")
        or params.get("call")
        or (name in ("jit", "remat2") and params["jaxpr"])
    )
    # A rule around an empty body is the one that gives the answer its derivative.
    if called and (called.eqns or name != "custom_jvp_call"):
        return replay(called, *inputs)
    return jaxprs.bind(equation, inputs)
