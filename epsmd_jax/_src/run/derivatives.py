"""Gives a result's answer a derivative, without differentiating the run."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from epsmd_jax._src.problem import layout
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.support import PyTree
from epsmd_jax._src.support.tangents import batched_like, detached, with_tangent


class Answer(NamedTuple):
    x: PyTree
    multipliers: Array
    objective: Array
    violation: Array


def answer_of(result: Result) -> Answer:
    multipliers = layout.flatten(
        (result.eq_multipliers, result.ineq_multipliers), result.objective.dtype
    )
    return Answer(result.x, multipliers, result.objective, result.violation)


def with_derivatives(
    run: Callable[[], Result],
    attach: Callable[[Result, Answer, list[Array]], Answer] | None = None,
) -> Result:
    """`run()`. To `attach` go also all the numbers that it read; without it, `grad` raises."""
    result, inputs = detached(run)
    answer = batched_like(result.success, answer_of(result))
    answer = attach(result, answer, inputs) if attach else with_tangent(_refuse, answer, inputs)
    eq, ineq = result._layout.unflatten(answer.multipliers)
    x, _, objective, violation = answer
    result = result._replace(eq_multipliers=eq, ineq_multipliers=ineq)
    return result._replace(x=x, objective=objective, violation=violation)


def _refuse(*_: Any) -> Any:
    raise TypeError(
        "Only `solve` with the default method and no `confidence`, or with `Subgradient` and no "
        "`progress`, has a derivative; this answer meets the KKT conditions too loosely. Use one "
        "of those, or wrap the inputs in `jax.lax.stop_gradient`."
    )
