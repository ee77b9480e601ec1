"""Derivatives of the answer, by implicit differentiation of the KKT conditions.

At a solution `x = Π(x − t·∇L)` and the active constraints are zero. The derivative of that system
gives those of x and the multipliers; the envelope theorem gives the objective's. Where a derivative
does not exist or cannot be computed accurately, it is NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from epsmd_jax._src.linear.jacobian import linearize
from epsmd_jax._src.linear.linalg import Operator
from epsmd_jax._src.problem import layout
from epsmd_jax._src.problem.approximation import Approximation
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import hoist_constants
from epsmd_jax._src.support.tree import PyTree

_LARGEST_DENSE = 1024
_KRYLOV_SIZE = 100


class _Answer(NamedTuple):
    x: PyTree
    multipliers: Array
    objective: Array
    violation: Array


class _Inputs(NamedTuple):
    """The numbers in the problem's functions, and in its domain."""

    functions: list[Array]
    domain: list[Array]


def with_derivatives(
    model: Model, run: Callable[[], Result], stand_in: Callable[[Any], Approximation | None]
) -> Result:
    """`run()`, differentiable in all that the problem holds or closes over if it has a `stand_in`."""
    pure_run, run_inputs = hoist_constants(run)
    result = pure_run(jax.lax.stop_gradient(run_inputs))
    multipliers = layout.flatten((result.eq_multipliers, result.ineq_multipliers), model.dtype)
    answer = _Answer(result.x, multipliers, result.objective, result.violation)
    problem = stand_in(result.state)
    if problem is not None:
        evaluate, function_inputs = hoist_constants(problem.evaluate, answer.x)
        project, domain_inputs = hoist_constants(model.domain.project, answer.x)
        facts = (result.success, model.domain._sizes(answer.x))
        inputs = _Inputs(function_inputs, domain_inputs)
        answer = _attach(
            _System(evaluate, project, model.layout.num_eq, model.domain._admissible),
            answer,
            facts,
            inputs,
            run_inputs,
        )
    else:
        answer = _refuse(answer, run_inputs)
    eq, ineq = model.layout.unflatten(answer.multipliers)
    return result._replace(
        x=answer.x,
        eq_multipliers=eq,
        ineq_multipliers=ineq,
        objective=answer.objective,
        violation=answer.violation,
    )


@jax.custom_jvp
def _refuse(answer: _Answer, run_inputs: list[Array]) -> _Answer:
    return answer


@_refuse.defjvp
def _refuse_jvp(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Only the answer of `solve` with `ProxLinear`, exact functions and no `optimizer` has a "
        "derivative; any other meets the KKT conditions too loosely. Solve the problem on fixed "
        "data, or wrap the inputs in `jax.lax.stop_gradient`."
    )


@dataclasses.dataclass(frozen=True)
class _System:
    evaluate: Callable[[list[Array], PyTree], tuple[Array, Array]]
    project: Callable[[list[Array], PyTree], PyTree]
    num_eq: int
    admissible: Callable[[PyTree], PyTree]

    def metric(self, answer: _Answer, sizes: PyTree, inputs: _Inputs) -> PyTree:
        """A step size at which a gradient step moves x by about its own size."""
        gradient = jax.grad(lambda z: self.evaluate(inputs.functions, z)[0])(answer.x)
        slope = jax.grad(lambda z: self.lagrangian(z, answer.multipliers, inputs))
        _, bend = jax.jvp(slope, (answer.x,), (tree.mul(sizes, tree.scatter(sizes, 1)),))
        force = tree.nonzero(tree.max_abs(tree.mul((gradient, bend), (sizes, sizes))))
        return self.admissible(tree.scale(1 / force, tree.mul(sizes, sizes)))

    def lagrangian(self, x: PyTree, multipliers: Array, inputs: _Inputs) -> Array:
        objective, constraints = self.evaluate(inputs.functions, x)
        return objective + jnp.sum(multipliers * constraints)

    def solution_slope(
        self, answer: _Answer, metric: PyTree, inputs: _Inputs, change: _Inputs
    ) -> tuple[PyTree, Array]:
        active = (jnp.arange(answer.multipliers.size) < self.num_eq) | (answer.multipliers > 0)
        # In units of `scaling` and `units` the blocks of the system are of order one.
        scaling = jax.tree.map(jnp.sqrt, metric)
        fixed_x, fixed_inputs = jax.lax.stop_gradient((answer.x, inputs))
        _, jacobian = linearize(lambda z: self.evaluate(fixed_inputs.functions, z)[1], fixed_x)
        units = tree.nonzero(jacobian.row_norms(scaling))
        point, unravel = ravel_pytree((tree.div(answer.x, scaling), answer.multipliers * units))

        def residual(flat: Array, inputs: _Inputs) -> Array:
            scaled_x, weights = unravel(flat)
            x = tree.mul(scaled_x, scaling)
            gradient = jax.grad(self.lagrangian)(x, jnp.where(active, weights / units, 0), inputs)
            image = self.project(inputs.domain, tree.sub(x, tree.mul(metric, gradient)))
            # The small term keeps the system regular when constraints repeat.
            values = self.evaluate(inputs.functions, x)[1] / units - tree.eps(x) ** 0.75 * weights
            return ravel_pytree(
                (tree.div(tree.sub(x, image), scaling), jnp.where(active, values, weights))
            )[0]

        _, response = jax.jvp(functools.partial(residual, point), (inputs,), (change,))
        _, product = jax.linearize(lambda flat: residual(flat, inputs), point)
        solve = functools.partial(_checked_solve, num_primal=tree.size(answer.x))
        x_slope, weights_slope = unravel(
            jax.lax.custom_linear_solve(product, -response, solve, solve)
        )
        return tree.mul(x_slope, scaling), weights_slope / units

    def objective_slope(
        self, answer: _Answer, metric: PyTree, inputs: _Inputs, change: _Inputs
    ) -> Array:
        gradient = jax.grad(self.lagrangian)(answer.x, answer.multipliers, inputs)
        outside = tree.sub(answer.x, tree.mul(metric, gradient))

        def envelope(inputs: _Inputs) -> Array:
            wall = self.project(inputs.domain, outside)
            return self.lagrangian(answer.x, answer.multipliers, inputs) + tree.vdot(gradient, wall)

        return jax.jvp(envelope, (inputs,), (change,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    system: _System,
    answer: _Answer,
    facts: tuple[Array, PyTree],
    inputs: _Inputs,
    run_inputs: list[Array],
) -> _Answer:
    return answer


@_attach.defjvp
def _attach_jvp(system: _System, primals: Any, tangents: Any) -> tuple[_Answer, _Answer]:
    _, (success, sizes), inputs, _ = primals
    _, _, change, run_changes = tangents
    answer = _attach(system, *primals)  # Through the rule again, so that higher orders are right.
    with jax.default_matmul_precision("highest"):
        metric = system.metric(*jax.lax.stop_gradient((answer, sizes, inputs)))
        slopes = _Answer(
            *system.solution_slope(answer, metric, inputs, change),
            system.objective_slope(answer, metric, inputs, change),
            jnp.zeros_like(answer.violation),
        )
    # Linear in every input, so that reverse mode carries a failed run's NaN to each of them.
    reached = sum(jnp.sum(t) for t in run_changes if jnp.issubdtype(t.dtype, jnp.floating))
    poison = (jnp.where(success, 0.0, jnp.nan) * reached).astype(answer.objective.dtype)
    return answer, jax.tree.map(lambda slope: slope + poison, slopes)


def _checked_solve(product: Operator, rhs: Array, num_primal: int) -> Array:
    """Solves the system, or gives NaN if the answer is not isolated or the solve is inaccurate."""
    size, eps = rhs.size, tree.eps(rhs)
    if size <= _LARGEST_DENSE:
        matrix = jax.vmap(product, out_axes=1)(jnp.eye(size, dtype=rhs.dtype))
        solve: Operator = functools.partial(
            jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(matrix)
        )
    else:
        solve = functools.partial(_krylov_solve, product)
    # Recovering a known x from its image shows that the solution is unique.
    known = jnp.where(jnp.arange(size) < num_primal, tree.scatter(rhs, 0), 0)
    isolated = tree.max_abs((solve(product(known)) - known)[:num_primal]) <= eps**0.3
    solution = solve(rhs)
    accurate = tree.max_abs(product(solution) - rhs) <= eps**0.4 * tree.max_abs(rhs)
    return jnp.where(isolated & accurate, solution, jnp.nan)


def _krylov_solve(product: Operator, rhs: Array) -> Array:
    length = tree.nonzero(tree.max_abs(rhs))
    unit_solution, _ = jax.scipy.sparse.linalg.gmres(
        product,
        rhs / length,
        tol=tree.eps(rhs) ** 0.75,
        restart=_KRYLOV_SIZE,
        maxiter=50,
        solve_method="incremental",
    )
    return length * unit_solution
