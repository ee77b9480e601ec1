"""Derivatives of the answer, by implicit differentiation of the KKT conditions.

At a solution `x = Π(x − t·∇L)` and the active constraints are zero. The derivative of that system
gives those of x and the multipliers; the envelope theorem gives the objective's. Where a derivative
does not exist or cannot be computed accurately, it is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from epsmd_jax._src import layout, tree
from epsmd_jax._src.local.linalg import Operator
from epsmd_jax._src.model import Model
from epsmd_jax._src.result import Result
from epsmd_jax._src.staging import hoist_constants
from epsmd_jax._src.tree import PyTree

_LARGEST_DENSE = 1024
_KRYLOV_SIZE = 100


def with_derivatives(model: Model, run: Callable[[], Result], example: PyTree) -> Result:
    """`run()`, differentiable in everything that the problem holds or closes over."""
    pure_run, run_inputs = hoist_constants(run)
    result = pure_run(jax.lax.stop_gradient(run_inputs))
    multipliers = layout.flatten((result.eq_multipliers, result.ineq_multipliers), model.dtype)
    answer = (result.x, multipliers, result.objective, result.violation)
    if model.sampled or not hasattr(result.state._inner, "limits") if result.state else True:
        attach = jax.custom_jvp(lambda answer, inputs: answer)
        attach.defjvp(_refuse)
        x, multipliers, objective, violation = attach(answer, run_inputs)
    else:
        evaluate, evaluate_inputs = hoist_constants(lambda z: model.evaluate(z, {}), example)
        project, project_inputs = hoist_constants(model.domain.project, example)
        system = _System(evaluate, project, model.layout.num_eq)
        attach = jax.custom_jvp(lambda answer, *_: answer)
        attach.defjvp(system.jvp)
        facts = (result.success, result.state._inner.limits.metric)
        x, multipliers, objective, violation = attach(
            answer, facts, (evaluate_inputs, project_inputs), run_inputs
        )
    eq, ineq = model.layout.unflatten(multipliers)
    return result._replace(
        x=x, eq_multipliers=eq, ineq_multipliers=ineq, objective=objective, violation=violation
    )


def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Only the answer of `solve` with `ProxLinear`, exact functions and no `optimizer` has a "
        "derivative; a sampled or restored one meets the KKT conditions too loosely. Solve the "
        "problem on fixed data, or wrap the inputs in `jax.lax.stop_gradient`."
    )


class _System:
    def __init__(
        self, evaluate: Callable[..., Any], project: Callable[..., Any], num_eq: int
    ) -> None:
        self.evaluate, self.project, self.num_eq = evaluate, project, num_eq

    def lagrangian(self, x: PyTree, multipliers: Array, inputs: Any) -> Array:
        objective, constraints = self.evaluate(inputs[0], x)
        return objective + jnp.sum(multipliers * constraints)

    def jvp(self, primals: Any, tangents: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return self._jvp(primals, tangents)

    def _jvp(self, primals: Any, tangents: Any) -> Any:
        _, (success, metric), inputs, _ = primals
        input_tangents, run_tangents = tangents[2:]
        # Calling the rule again makes its own derivative right, and with it higher ones.
        attach = jax.custom_jvp(lambda answer, *_: answer)
        attach.defjvp(self.jvp)
        x, multipliers, objective, violation = attach(*primals)

        fixed_x, fixed_multipliers, fixed_inputs = jax.lax.stop_gradient((x, multipliers, inputs))
        active = (jnp.arange(multipliers.size) < self.num_eq) | (fixed_multipliers > 0)
        _, pullback = jax.vjp(lambda z: self.evaluate(fixed_inputs[0], z)[1], fixed_x)
        scaling = jax.tree.map(jnp.sqrt, metric)
        units = tree.nonzero(
            jax.lax.map(
                lambda row: tree.norm(
                    tree.mul(
                        scaling,
                        pullback((jnp.arange(active.size) == row).astype(multipliers.dtype))[0],
                    )
                ),
                jnp.arange(active.size),
            )
            if 0 < active.size <= _LARGEST_DENSE
            else jnp.ones_like(multipliers)
        )
        # In these variables the blocks of the system are of order one.
        point, unravel = ravel_pytree((tree.div(x, scaling), multipliers * units))

        def residual(flat: Array, inputs: Any) -> Array:
            z, weights = unravel(flat)
            z, weights = tree.mul(z, scaling), weights / units
            gradient = jax.grad(self.lagrangian)(z, jnp.where(active, weights, 0), inputs)
            image = self.project(inputs[1], tree.sub(z, tree.mul(metric, gradient)))
            # The small term picks the least multipliers when constraints repeat.
            share = tree.eps(flat) ** 0.75 * weights * units
            balance = jnp.where(
                active, self.evaluate(inputs[0], z)[1] / units - share, weights * units
            )
            return ravel_pytree((tree.div(tree.sub(z, image), scaling), balance))[0]

        _, response = jax.jvp(functools.partial(residual, point), (inputs,), (input_tangents,))
        _, product = jax.linearize(lambda flat: residual(flat, inputs), point)
        solve = functools.partial(_checked_solve, num_primal=tree.size(x))
        x_dot, multipliers_dot = unravel(
            jax.lax.custom_linear_solve(product, -response, solve, solve)
        )

        gradient = jax.grad(self.lagrangian)(x, multipliers, inputs)
        outside = tree.sub(x, tree.mul(metric, gradient))

        def envelope(inputs: Any) -> Array:
            wall = self.project(inputs[1], outside)
            return self.lagrangian(x, multipliers, inputs) + tree.vdot(gradient, wall)

        _, objective_dot = jax.jvp(envelope, (inputs,), (input_tangents,))
        floats = [t for t in jax.tree.leaves(run_tangents) if jnp.issubdtype(t.dtype, jnp.floating)]
        poison = (jnp.where(success, 0.0, jnp.nan) * sum(map(jnp.sum, floats))).astype(
            objective.dtype
        )
        dots = (
            tree.mul(x_dot, scaling),
            multipliers_dot / units,
            objective_dot,
            jnp.zeros_like(violation),
        )
        return (x, multipliers, objective, violation), jax.tree.map(lambda dot: dot + poison, dots)


def _checked_solve(product: Operator, rhs: Array, num_primal: int) -> Array:
    """Solves the system, or gives NaN if the answer is not isolated or the solve is inaccurate."""
    size, eps = rhs.size, tree.eps(rhs)
    # Recovering a known x from its image shows that the solution is unique.
    known = jnp.where(jnp.arange(size) < num_primal, tree.scatter(rhs, 0), 0)
    if size <= _LARGEST_DENSE:
        matrix = jax.vmap(product, out_axes=1)(jnp.eye(size, dtype=rhs.dtype))
        factor = jax.scipy.linalg.lu_factor(matrix)
        solve: Operator = functools.partial(jax.scipy.linalg.lu_solve, factor)
    else:

        def solve(b: Array) -> Array:
            length = tree.nonzero(tree.max_abs(b))
            unit, _ = jax.scipy.sparse.linalg.gmres(
                product,
                b / length,
                tol=eps**0.75,
                restart=_KRYLOV_SIZE,
                maxiter=50,
                solve_method="incremental",
            )
            return length * unit

    recovered = solve(product(known))
    isolated = tree.max_abs((recovered - known)[:num_primal]) <= eps**0.3
    solution = solve(rhs)
    accurate = tree.max_abs(product(solution) - rhs) <= eps**0.4 * tree.max_abs(rhs)
    return jnp.where(isolated & accurate, solution, jnp.nan)
