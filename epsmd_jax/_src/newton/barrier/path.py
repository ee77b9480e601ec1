"""The barrier problem's answer, as a smooth function of all that the problem closes over.

With gaps d to the bounds and their multipliers z, it solves

    ∇f + Jᵀy − z·∇d = 0,    c + μ/y = 0 (c = 0 for an equality),    d − μ/z = 0.

The derivative of these is the Newton system that the steps already solve.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends.in_xla.whole_run import as_whole_run
from epsmd_jax._src.linear.kkt_solver import Functions
from epsmd_jax._src.linear.linalg import root_response, spoilt_unless
from epsmd_jax._src.newton.barrier.direction import NewtonSystem
from epsmd_jax._src.newton.barrier.geometry import Geometry
from epsmd_jax._src.newton.barrier.state import BarrierState
from epsmd_jax._src.support import PyTree, Scalar, tree
from epsmd_jax._src.support.staging import hoist_constants
from epsmd_jax._src.support.tangents import batched_like, with_tangent

_Triple = tuple[Array, Array, Array]  # For the point, the constraints and the bounds.


class Path(NamedTuple):
    geometry: Geometry
    state: BarrierState
    functions: Functions
    system: Callable[[], NewtonSystem]
    unit: Array

    def answer(self, smoothing: Scalar, is_sound: Array) -> tuple[PyTree, Array, Array]:
        """x, the multipliers and the objective. Unless it `is_sound` their derivatives are NaN."""
        point, multipliers, _, bound_duals = self.state.iterate
        found = batched_like(is_sound, (point, multipliers, bound_duals))
        residual, inputs = hoist_constants(functools.partial(self._residual, smoothing), found)
        solve, fixed = hoist_constants(lambda rhs: as_whole_run(lambda: self._solve(rhs)), found)
        rule, fixed = functools.partial(_tangent, residual, solve), jax.lax.stop_gradient(fixed)
        point, multipliers, _ = with_tangent(rule, found, (inputs, fixed, is_sound))
        x, rows = self.geometry.chart.to_x(point), self.geometry.num_constraints
        return x, self.unit * multipliers[:rows], self.unit * self.functions(point)[0]

    def _gaps_to_bounds(self, point: Array) -> Array:
        return self.geometry.split(self.geometry.gaps(point, self.state.iterate.slacks))[0]

    def _residual(self, smoothing: Scalar, at: _Triple) -> _Triple:
        """Signed so that its Jacobian is symmetric. Each μ is the product that the run left."""
        (point, multipliers, duals), geometry, last = at, self.geometry, self.state.iterate
        growth = 1 + (smoothing - jax.lax.stop_gradient(smoothing)) / tree.nonzero(
            jax.lax.stop_gradient(jnp.asarray(smoothing, point.dtype))
        )
        exists = geometry.split(geometry.exists)[0]

        def lagrangian(z: Array) -> tuple[Array, tuple[Array, Array]]:
            (objective, values), gaps = self.functions(z), geometry.to_bounds(z)
            gaps = jnp.where(exists, gaps, 0)
            return objective + tree.vdot(multipliers, values) - tree.vdot(duals, gaps), (
                values,
                gaps,
            )

        gradient, (values, gaps) = jax.grad(lagrangian, has_aux=True)(point)
        if jnp.ndim(geometry.pinned):
            gradient = jnp.where(geometry.pinned, 0, gradient)
        slacks = growth * last.slacks * last.multipliers / jnp.where(geometry.is_eq, 1, multipliers)
        room = jax.lax.stop_gradient(self._gaps_to_bounds(last.point)) * last.bound_duals
        return gradient, values + slacks, growth * room / jnp.where(exists, duals, 1) - gaps

    def _solve(self, rhs: _Triple) -> _Triple:
        system, geometry = self.system(), self.geometry
        barrier_hessian = geometry.split(system.duals / system.gaps)[0]
        none = jnp.zeros_like(rhs[1])
        pushes = geometry.on_entries(jnp.concatenate([barrier_hessian * rhs[2], none]), signed=True)
        move, multiplier_moves = system.solve(rhs[0] - pushes, rhs[1], exactly=True)
        gap_moves = geometry.split(geometry.changes(move, none))[0]
        return move, multiplier_moves, -barrier_hessian * (rhs[2] + gap_moves)


def _tangent(
    residual: Callable[..., _Triple],
    solve: Callable[..., _Triple],
    found: _Triple,
    primals: PyTree,
    tangents: PyTree,
) -> _Triple:
    inputs, fixed, is_sound = primals
    # As one vector, since JAX cannot transpose a solve of which a part is known to be zero.
    root, unravel = tree.ravel(found)

    def inverse(_: Array, __: Any, rhs: Array) -> Array:
        return spoilt_unless(is_sound, rhs, tree.ravel(solve(fixed, unravel(rhs)))[0])

    def flat(at: Array, given: PyTree) -> Array:
        return tree.ravel(residual(given, unravel(at)))[0]

    with jax.default_matmul_precision("highest"):
        return unravel(root_response(flat, root, inputs, inverse, symmetric=True)(tangents[0]))
