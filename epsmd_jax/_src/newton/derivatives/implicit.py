"""Makes an answer differentiable, by implicit differentiation of its KKT conditions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from epsmd_jax._src.core.status import Status
from epsmd_jax._src.linear.linalg import spoilt_unless
from epsmd_jax._src.newton.derivatives.sensitivity import Answer, Conditions, Inputs
from epsmd_jax._src.problem import layout
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.run.driver import Machine
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.support.staging import hoist_constants
from epsmd_jax._src.support.tangents import batched_like, with_slope_of, with_tangent


def answer_of(model: Model, result: Result) -> Answer:
    multipliers = layout.flatten((result.eq_multipliers, result.ineq_multipliers), model.dtype)
    return Answer(result.x, multipliers, result.objective, result.violation)


def with_derivatives(model: Model, run: Callable[[], Result], machine: Machine | None) -> Result:
    """`run()`, differentiable in all that the problem holds or closes over, for exact steps."""
    pure_run, run_inputs = hoist_constants(run)
    result = pure_run(jax.lax.stop_gradient(run_inputs))
    answer = batched_like(result.success, answer_of(model, result))
    if (
        machine is None
        or not machine.stepper.is_exact
        or machine.setup.tolerances.confidence is not None
    ):
        answer = with_tangent(_refuse, answer, run_inputs)
    elif machine.setup.tolerances.smoothing is not None and machine.stepper.has_barrier:
        answer = _on_central_path(machine, result, answer)
    else:
        assert result.state is not None
        source = machine.source(result.state, store=False)
        problem, kkt_solver = machine.stepper.surrogate(
            result.state._inner, source, widen=bool(model.expectations)
        )
        with jax.default_matmul_precision("highest"):
            evaluate, function_inputs = hoist_constants(problem.evaluate, answer.x)
            project, domain_inputs = hoist_constants(model.domain.project, answer.x)
        # The rule outlives this trace, so it may hold the domain's structure but not its numbers.
        conditions = Conditions(
            evaluate,
            project,
            jax.tree.map(lambda _: 0, model.domain)._admissible,
            model.layout.num_eq,
            kkt_solver,
        )
        facts = (result.success, model.domain._x_scales(answer.x))
        inputs = facts, Inputs(function_inputs, domain_inputs), run_inputs
        answer = with_tangent(functools.partial(_tangent, conditions), answer, inputs)
    eq, ineq = model.layout.unflatten(answer.multipliers)
    return result._replace(
        x=answer.x,
        eq_multipliers=eq,
        ineq_multipliers=ineq,
        objective=answer.objective,
        violation=answer.violation,
    )


def _on_central_path(machine: Machine, result: Result, answer: Answer) -> Answer:
    assert result.state is not None
    asked, source = machine.setup.tolerances, machine.source(result.state, store=False)
    # A second stage that stalls in round-off error is as good as solved, for the first.
    is_sound = result.success | (
        asked.is_second_stage & result.feasible & (result.status == Status.STALLED)
    )
    with jax.default_matmul_precision("highest"):
        path = machine.stepper.central_path(result.state._inner, source)
        x, multipliers, objective = path.answer(asked.smoothing, is_sound)
    smooth = Answer(x, multipliers, objective, answer.violation)
    return with_slope_of(answer, smooth)


def _refuse(*_: Any) -> Any:
    raise TypeError(
        "Only `solve` with the default method and no `confidence`, or with `Subgradient` and no "
        "`progress`, has a derivative; this answer meets the KKT conditions too loosely. Use one "
        "of those, or wrap the inputs in `jax.lax.stop_gradient`."
    )


def _tangent(conditions: Conditions, answer: Answer, primals: Any, tangents: Any) -> Answer:
    (success, x_scales), inputs, _ = primals
    _, change, run_changes = tangents
    with jax.default_matmul_precision("highest"):
        metric = conditions.metric(*jax.lax.stop_gradient((answer, x_scales, inputs)))
        slopes = Answer(
            *conditions.response(answer, metric, inputs)(change),
            conditions.objective_slope(answer, metric, inputs, change),
            jnp.zeros_like(answer.violation),
        )
    # Linear in every input, so that reverse mode carries a failed run's NaN to each of them.
    dtype = answer.objective.dtype
    reached = sum(
        jnp.sum(t).astype(dtype) for t in run_changes if jnp.issubdtype(t.dtype, jnp.floating)
    )
    poison = jax.lax.custom_linear_solve(
        lambda same: same,
        jnp.asarray(reached, dtype),
        lambda _, rhs: spoilt_unless(success, rhs, 0 * rhs),
        symmetric=True,
    )
    return jax.tree.map(lambda slope: slope + poison, slopes)
