"""How an answer responds to a change in the problem, from its KKT conditions.

At a solution `x = Π(x − t·∇L)` and the active constraints are zero. The derivative of that system
gives those of x and the multipliers; the envelope theorem gives the objective's. Where a derivative
does not exist or cannot be computed accurately, it is NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from epsmd_jax._src.linear.jacobian import linearize
from epsmd_jax._src.linear.kkt_solver import KKTSolver, Operator, dual_regularization
from epsmd_jax._src.linear.linalg import root_response, spoilt_unless
from epsmd_jax._src.run.derivatives import Answer
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any

LARGEST_DENSE = 1024
_FLAT = 4.0  # In roundings.
_KRYLOV_SIZE, _PRECONDITIONED_KRYLOV_SIZE = 100, 20


class Inputs(NamedTuple):
    """The numbers in the problem's functions, and in its domain."""

    functions: PyTree
    domain: PyTree


@dataclasses.dataclass(frozen=True)
class Conditions:
    """Attributes:
    kkt_solver: The step's, if the domain only bounds entries. It preconditions a large system.
    """

    evaluate: Callable[[PyTree, PyTree], tuple[Array, Array]]
    project: Callable[[PyTree, PyTree], PyTree]
    admissible: Callable[[PyTree], PyTree]
    num_eq: int
    kkt_solver: KKTSolver | None

    def lagrangian(self, x: PyTree, multipliers: Array, inputs: Inputs) -> Array:
        objective, constraints = self.evaluate(inputs.functions, x)
        return objective + jnp.sum(multipliers * constraints)

    def metric(self, answer: Answer, x_scales: PyTree, inputs: Inputs) -> PyTree:
        """A step size at which a gradient step moves x by about its own size."""
        gradient = jax.grad(lambda z: self.evaluate(inputs.functions, z)[0])(answer.x)
        slope = jax.grad(lambda z: self.lagrangian(z, answer.multipliers, inputs))
        _, bend = jax.jvp(slope, (answer.x,), (tree.mul(x_scales, tree.scatter(x_scales, 1)),))
        force, stiffness = (tree.max_abs(tree.mul(part, x_scales)) for part in (gradient, bend))
        scale = tree.nonzero(jnp.maximum(force, tree.eps(force) ** 0.25 * stiffness))
        return self.admissible(tree.scale(1 / scale, tree.mul(x_scales, x_scales)))

    def response(
        self, answer: Answer, metric: PyTree, inputs: Inputs
    ) -> Callable[[Inputs], tuple[PyTree, Array]]:
        """The linear map from a change of the inputs to that of x and the multipliers."""
        active = (jnp.arange(answer.multipliers.size) < self.num_eq) | (answer.multipliers > 0)
        # In units of `scaling` and `units` the blocks of the system are of order one.
        scaling = jax.tree.map(jnp.sqrt, metric)
        fixed, fixed_inputs = jax.lax.stop_gradient((answer, inputs))
        _, jacobian = linearize(lambda z: self.evaluate(fixed_inputs.functions, z)[1], fixed.x)
        units = tree.nonzero(jacobian.row_norms(scaling))
        point, unravel = ravel_pytree((tree.div(answer.x, scaling), answer.multipliers * units))

        def residual(flat: Array, inputs: Inputs) -> Array:
            scaled_x, weights = unravel(flat)
            x = tree.mul(scaled_x, scaling)
            gradient = jax.grad(self.lagrangian)(x, jnp.where(active, weights / units, 0), inputs)
            image = self.project(inputs.domain, tree.sub(x, tree.mul(metric, gradient)))
            # The small term keeps the system regular when constraints repeat.
            values = self.evaluate(inputs.functions, x)[1] / units - tree.eps(x) ** 0.75 * weights
            return ravel_pytree(
                (tree.div(tree.sub(x, image), scaling), jnp.where(active, values, weights))
            )[0]

        guide = None
        if self.kkt_solver is not None and point.size > LARGEST_DENSE:
            guide = self._preconditioner(
                self.kkt_solver, fixed, fixed_inputs, metric, active, units
            )
        solve = functools.partial(_checked_solve, guide, tree.size(answer.x))
        of_root = root_response(residual, point, inputs, solve)

        def respond(change: Inputs) -> tuple[PyTree, Array]:
            x_slope, weights_slope = unravel(of_root(change))
            return tree.mul(x_slope, scaling), weights_slope / units

        return respond

    def _preconditioner(
        self,
        kkt_solver: KKTSolver,
        answer: Answer,
        inputs: Inputs,
        metric: PyTree,
        active: Array,
        units: Array,
    ) -> Operator:
        """The Newton system on the free entries and the active rows; the identity on the rest."""
        x, unravel = tree.ravel(answer.x)
        steps, eps = tree.ravel(metric)[0], tree.eps(x)
        gradient, product = jax.linearize(
            jax.grad(lambda z: self.lagrangian(unravel(z), answer.multipliers, inputs)), x
        )
        trial, ones = x - steps * gradient, jnp.ones_like(x)
        _, slope = jax.jvp(lambda z: self.project(inputs.domain, unravel(z)), (trial,), (ones,))
        free = tree.ravel(slope)[0] > 0.5
        jacobian = kkt_solver.slopes(
            lambda z: self.evaluate(inputs.functions, unravel(z)), x
        ).jacobian
        softness = jnp.where(active, dual_regularization(x), 1 / eps) * units**2
        shift = jnp.where(free, 10 * eps / dual_regularization(x), 1 / eps**1.5) / steps
        factors, _ = kkt_solver.factor(kkt_solver.hessian(product, x), shift, jacobian, softness)
        solved = jnp.concatenate([free, active])

        def guide(rhs: Array) -> Array:
            a, b = jnp.split(jnp.where(solved, rhs, 0), [x.size])
            move, weights = kkt_solver.solve(factors, jacobian, softness, a / steps**0.5, b * units)
            return jnp.where(solved, jnp.concatenate([move / steps**0.5, weights * units]), rhs)

        # GMRES asks for the transpose, which a symmetric map is itself.
        return lambda rhs: jax.lax.custom_linear_solve(
            lambda v: v, rhs, lambda _, v: guide(v), symmetric=True
        )

    def objective_slope(
        self, answer: Answer, metric: PyTree, inputs: Inputs, change: Inputs
    ) -> Array:
        gradient = jax.grad(self.lagrangian)(answer.x, answer.multipliers, inputs)
        outside = tree.sub(answer.x, tree.mul(metric, gradient))

        def envelope(inputs: Inputs) -> Array:
            wall = self.project(inputs.domain, outside)
            return self.lagrangian(answer.x, answer.multipliers, inputs) + tree.vdot(gradient, wall)

        return jax.jvp(envelope, (inputs,), (change,))[1]


def _checked_solve(
    guide: Operator | None, num_primal: int, left: Array, product: Operator, rhs: Array
) -> Array:
    """Solves the system, or gives NaN if the answer is not isolated or the solve is inaccurate."""
    size, forces, eps = rhs.size, left[:num_primal], tree.eps(rhs)
    solve: Operator = functools.partial(_krylov_solve, product, guide)
    if size <= LARGEST_DENSE:
        matrix = jax.vmap(product, out_axes=1)(jnp.eye(size, dtype=rhs.dtype))
        solve = functools.partial(jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(matrix))
        product, stiffest = functools.partial(jnp.matmul, matrix), tree.max_abs(matrix)
    else:
        stiffest = tree.max_abs(product(tree.scatter(rhs, 1)))
    # Recovering a known x from its image shows that the solution is unique.
    known = jnp.where(jnp.arange(size) < num_primal, tree.scatter(rhs, 0), 0)
    isolated = tree.max_abs((solve(product(known)) - known)[:num_primal]) <= eps**0.3
    solution = solve(rhs)
    allowed = eps**0.4 * tree.max_abs(rhs) + size * eps * stiffest * tree.max_abs(
        solution[:num_primal]
    )
    is_sound = isolated & (tree.max_abs(product(solution) - rhs) <= allowed)

    def across_a_near_tie() -> tuple[Array, Array]:
        """A run may stop short along an edge that barely slopes. Its true end does not slide."""
        inverse = jnp.linalg.pinv(matrix, rtol=_FLAT * eps)
        edge = (known - inverse @ product(known))[:num_primal]
        is_edge = tree.max_abs(edge) > eps**0.3
        return inverse @ rhs, is_edge & (jnp.abs(forces @ edge) > _FLAT * eps * tree.norm(edge))

    if size <= LARGEST_DENSE:
        solution, is_sound = when_any(~is_sound, across_a_near_tie, (solution, is_sound))
    return spoilt_unless(is_sound, rhs, solution)


def _krylov_solve(product: Operator, guide: Operator | None, rhs: Array) -> Array:
    length = tree.nonzero(tree.max_abs(rhs))
    # On the right, so that the residual that is minimised is the system's own.
    steer = guide or (lambda vector: vector)
    unit_solution, _ = jax.scipy.sparse.linalg.gmres(
        lambda vector: product(steer(vector)),
        rhs / length,
        tol=tree.eps(rhs) ** 0.75,
        restart=_PRECONDITIONED_KRYLOV_SIZE if guide else _KRYLOV_SIZE,
        maxiter=50,
        solve_method="incremental",
    )
    return length * steer(unit_solution)
