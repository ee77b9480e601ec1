"""Makes an answer differentiable, by implicit differentiation of its KKT conditions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.status import Status
from epsmd_jax._src.linear.linalg import spoilt_unless
from epsmd_jax._src.newton.derivatives.sensitivity import Conditions, Inputs
from epsmd_jax._src.newton.stepper import NewtonStepper
from epsmd_jax._src.newton.working_set import WorkingSetStepper
from epsmd_jax._src.run.derivatives import Answer
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.support.staging import hoist_constants
from epsmd_jax._src.support.tangents import same_change, with_tangent


def attach(
    stepper: NewtonStepper | WorkingSetStepper,
    result: Result,
    answer: Answer,
    run_inputs: list[Array],
) -> Answer:
    """`answer`, differentiable in all that the problem holds or closes over."""
    assert result.state is not None
    model, asked, state = stepper.model, stepper.tolerances, result.state._inner
    source = stepper.source(state, result.state._key, store=False)
    with jax.default_matmul_precision("highest"):
        if asked.smoothing is not None and (path := stepper.central_path(state, source)):
            # A second stage that stalls in round-off error is as good as solved, for the first.
            is_sound = result.success | (
                asked.is_second_stage & result.feasible & (result.status == Status.STALLED)
            )
            smooth = Answer(*path.answer(asked.smoothing, is_sound), answer.violation)
            return with_tangent(same_change, answer, smooth)
        problem, kkt_solver = stepper.approximation(state, source, bool(model.expectations))
        evaluate, function_inputs = hoist_constants(problem.evaluate, answer.x)
        project, domain_inputs = hoist_constants(model.domain.project, answer.x)
    # The rule outlives this trace, so it may hold the domain's structure but not its numbers.
    admissible = jax.tree.map(lambda _: 0, model.domain)._admissible
    conditions = Conditions(evaluate, project, admissible, model.layout.num_eq, kkt_solver)
    facts = (result.success, model.domain._x_scales(answer.x))
    inputs = facts, Inputs(function_inputs, domain_inputs), run_inputs
    return with_tangent(functools.partial(_tangent, conditions), answer, inputs)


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
