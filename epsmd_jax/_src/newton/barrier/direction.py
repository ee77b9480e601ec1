"""The Newton direction of the barrier problem under the ℓ2 penalty (Chen and Goldfarb, 2006).

With gaps d, their multipliers z, and the constraints' multipliers y and slacks s:

    (H + z/d + ρ/scales²)·Δw + Jᵀ·Δy = −(∇f + Jᵀy − μ·∇Σlog d)
              J·Δw − (δ + s/y)·Δy = −(c + μ/y − δ·y)

The terms in s and μ/y are for inequalities alone. With `δ = ‖c + s‖/p` this is Newton's method on
the exact penalty; with δ = 0 it is on the KKT conditions.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.kkt_solver import (
    REFINED,
    Slopes,
    Solver,
    dual_regularization,
    without_dual_regularization,
)
from epsmd_jax._src.newton.barrier.local_model import LocalModel
from epsmd_jax._src.newton.barrier.state import BarrierState
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import until_all_done

_FIRST_REGULARIZATION = 1e-3
_REGULARIZATION_GROWTH = 5.0
_REGULARIZATION_DECAY = 8.0
_MOST_ATTEMPTS = 40
_PERTURBATION = 1e-3
_LINEAR_DAMPING = 1e-5
_FIRM_DUAL_REGULARIZATION = 1e-4
_MULTIPLIER_BOUND = 100.0  # In the objective's forces.
_PENALTY_OVER_BOUND = 10.0


def negligible_regularization(like: Array) -> float:
    """A regularisation that the factorisation's own round-off may call for."""
    return 10 * tree.eps(like) / dual_regularization(like)


class _Attempt(NamedTuple):
    factors: Any
    primal_regularization: Array
    failures: Array
    done: Array


class Moves(NamedTuple):
    point: Array
    multipliers: Array
    gaps: Array
    duals: Array
    force: Array  # What drives the point.


class Direction(NamedTuple):
    move: Array
    gap_moves: Array
    multiplier_moves: Array
    dual_moves: Array
    slope: Array  # Of the objective and the barrier, along the move.
    bend: Array  # The model's curvature along it.
    residual: Array  # The scaled violation that the linearisation leaves.
    gradient_shift: Array  # The linear damping, and any perturbation.
    perturbing: Array


@dataclasses.dataclass(frozen=True)
class NewtonSystem:
    here: LocalModel
    state: BarrierState
    has_kinks: bool
    is_relaxed: Array | bool = False  # Whether δ may follow μ, which must then vanish.

    @functools.cached_property
    def gaps(self) -> Array:
        return self.here.geometry.gaps(self.here.point, self.state.iterate.slacks)

    @functools.cached_property
    def duals(self) -> Array:
        return self.here.geometry.duals(
            self.state.iterate.bound_duals, self.state.iterate.multipliers
        )

    @functools.cached_property
    def residual(self) -> Array:
        return self.here.geometry.residual(
            self.here.slopes.values, self.state.iterate.slacks, self.state.scaling.scales
        )

    @functools.cached_property
    def violation(self) -> Array:
        return tree.norm(self.residual, 1.0)

    @functools.cached_property
    def linear_damping(self) -> Array:
        """A faint pull towards each bound. Far off it cancels the barrier, which would push an
        entry that nothing else holds to infinity (Wächter and Biegler, 2006, section 3.7)."""
        geometry, state = self.here.geometry, self.state
        lengths = jnp.maximum(geometry.lengths(*state.scaling[:2]) / _LINEAR_DAMPING, self.gaps)
        pulls = jnp.where(geometry.exists, state.barrier / lengths, 0)
        return geometry.on_entries(pulls, signed=True)

    @functools.cached_property
    def metric(self) -> Array:
        return self.here.stiffness / self.here.x_scales**2

    @functools.cached_property
    def _elastic(self) -> Array:
        """δ. In proportion to μ, it bounds the multipliers where the feasible set has no interior,
        as when an equality pins an entry on its bound."""
        state, penalty_parameter = self.state, self.state.penalty_parameter
        # The bound follows a penalty that rises far above it, so that infeasibility still shows.
        bound = jnp.maximum(
            _MULTIPLIER_BOUND * self.here.greatest_force, penalty_parameter / _PENALTY_OVER_BOUND
        )
        # Given a bare quotient of a quotient, XLA forms the bound's square, which can underflow.
        softness = jnp.maximum(
            state.trust.elasticity * self.violation / penalty_parameter,
            jnp.where(self.is_relaxed, state.barrier / bound, 0) / bound,
        )
        return jnp.where(self.here.geometry.is_elastic, softness * state.scaling.scales**2, 0)

    @functools.cached_property
    def _inverse_duals(self) -> Array:
        return jnp.where(self.here.geometry.is_eq, 0, 1 / self.state.iterate.multipliers)

    @functools.cached_property
    def _dual_regularization(self) -> Array:
        """Along a chain, as in a beam, each constraint may carry the objective's whole force.

        In float32 control problems, soft constraints let through negative curvature that they
        forbid. So they are firmer once the matrix has been indefinite.
        """
        here, scales = self.here, self.state.scaling.scales
        carried = jnp.abs(self.state.iterate.multipliers) * scales
        was_indefinite = self.state.trust.last_regularization > negligible_regularization(scales)
        usual = dual_regularization(scales)
        softness = jnp.where(was_indefinite, min(usual, _FIRM_DUAL_REGULARIZATION), usual)
        return softness * scales**2 / jnp.clip(carried, here.stiffness, here.scale)

    @functools.cached_property
    def _softness(self) -> Array:
        of_slacks = self.state.iterate.slacks * self._inverse_duals
        return self._elastic + of_slacks + self._dual_regularization

    @functools.cached_property
    def factorisation(self) -> _Attempt:
        """With the least regularisation that makes it definite (Wächter and Biegler, 3.1)."""
        here, state, eps = self.here, self.state, tree.eps(self.gaps)
        barrier_hessian = here.geometry.on_entries(self.duals / self.gaps, signed=False)
        barrier_hessian = jnp.where(here.geometry.pinned, self.metric / eps**1.5, barrier_hessian)
        overflowed = ~(tree.total(barrier_hessian + self.metric) < jnp.inf)
        softness, metric = self._softness, self.metric
        former = state.trust.last_regularization
        resumed = jnp.where(former > 0, former / _REGULARIZATION_DECAY, _FIRST_REGULARIZATION)

        def factor(primal_regularization: Array) -> tuple[Any, Array]:
            shift = barrier_hessian + primal_regularization * metric
            return here.kkt_solver.factor(here.hessian, shift, here.slopes.jacobian, softness)

        def attempt(last: _Attempt) -> _Attempt:
            factors, definite = factor(last.primal_regularization)
            done = definite | overflowed | (last.failures >= _MOST_ATTEMPTS)
            grown = jnp.maximum(_REGULARIZATION_GROWTH * last.primal_regularization, resumed)
            primal_regularization = jnp.where(done, last.primal_regularization, grown)
            return _Attempt(factors, primal_regularization, last.failures + ~done, done)

        primal_regularization = jnp.maximum(state.trust.damping, eps)
        blank = tree.zeros_of(lambda: factor(primal_regularization)[0])
        return until_all_done(
            attempt, _Attempt(blank, primal_regularization, jnp.int32(0), jnp.asarray(False))
        )

    @functools.cached_property
    def is_concave(self) -> Array:
        """Whether a regularisation that was more than round-off needs still failed."""
        attempt = self.factorisation
        return (attempt.failures > 1) & (
            attempt.primal_regularization
            > _REGULARIZATION_GROWTH * negligible_regularization(self.gaps)
        )

    def solve_roughly(self, a: Array, b: Array) -> tuple[Array, Array]:
        factors, jacobian = self.factorisation.factors, self.here.slopes.jacobian
        return self.here.kkt_solver.solve(factors, jacobian, self._softness, a, b)

    def solve(self, a: Array, b: Array, exactly: bool = False) -> tuple[Array, Array]:
        """With iterative refinement, which complementarity constraints need. For a step, an error
        within the constraints' own round-off does no harm."""
        here, solver = self.here, self.solve_roughly
        if not b.size:
            return solver(a, b)
        # A trace of it stays, or round-off would inflate the multipliers of repeated constraints.
        removed = (1 - tree.eps(a) ** 0.5) * self._dual_regularization
        if exactly:
            return without_dual_regularization(
                solver, removed, jnp.zeros_like(b), tree.eps(a) ** 0.6
            )(a, b)
        negligible = here.round_off + tree.eps(a) * self.state.scaling.scales
        # A slack constraint has a large right-hand side, which excuses no error in the others.
        firmness = self._dual_regularization / (
            self._dual_regularization + self.state.iterate.slacks * self._inverse_duals
        )
        return without_dual_regularization(solver, removed, negligible, REFINED * firmness)(a, b)

    def noise_reduction(self, error: Slopes | None) -> Array:
        """The reduction that the sampling error of the derivatives would show by itself."""
        if error is None:
            return jnp.zeros_like(self.violation)
        here, multipliers = self.here, self.state.iterate.multipliers
        a = -error.gradient - here.kkt_solver.transpose(error.jacobian, multipliers)
        move, multiplier_moves = self.solve(a, -error.values)
        return jnp.abs(tree.vdot(a, move) - tree.vdot(multiplier_moves, here.apply(move))) / 2

    def slack_moves(self, multiplier_moves: Array) -> Array:
        return -self.state.iterate.slacks * self._inverse_duals * multiplier_moves

    def at_barrier(self, weight: Array) -> "NewtonSystem":
        """With another μ. The factorisation does not depend on it, and is kept."""
        other = dataclasses.replace(self, state=self.state._replace(barrier=weight))
        vars(other).update(
            {k: v for k, v in vars(self).items() if k not in ("state", "linear_damping")}
        )
        return other

    def moves(self, aims: Array, gradient: Array, solve: Solver) -> Moves:
        """Towards where each gap times its multiplier is its entry of `aims`."""
        here, iterate, geometry = self.here, self.state.iterate, self.here.geometry
        pushes, centring = aims / self.gaps, geometry.split(aims)[1] * self._inverse_duals
        of_barrier = geometry.on_entries(pushes, signed=True)
        a = of_barrier - gradient - here.transpose(iterate.multipliers)
        b = self._elastic * iterate.multipliers - here.slopes.values - centring
        move, multiplier_moves = solve(a, b)
        move = jnp.where(geometry.pinned, 0, move)
        slack_moves = centring - iterate.slacks + self.slack_moves(multiplier_moves)
        gap_moves = geometry.changes(move, slack_moves)
        dual_moves = pushes - self.duals * (1 + gap_moves / self.gaps)
        return Moves(move, multiplier_moves, gap_moves, dual_moves, a)

    def direction(self, perturbing: Array, seed: Array, correction: Array | float) -> Direction:
        """If `perturbing`, a small force moves the point off a saddle (Jin et al., 2017)."""
        here, state, geometry = self.here, self.state, self.here.geometry
        pushes = jnp.where(geometry.exists, state.barrier / self.gaps, 0)
        size = jnp.where(perturbing, _PERTURBATION * self.factorisation.primal_regularization, 0)
        perturbation = size * self.metric * here.x_scales
        gradient_shift = perturbation * tree.scatter(perturbation, seed) + self.linear_damping
        gradient = here.slopes.gradient + gradient_shift
        aims = jnp.where(geometry.exists, state.barrier + correction, 0)
        move, multiplier_moves, gap_moves, dual_moves, a = self.moves(aims, gradient, self.solve)
        slack_moves, change = geometry.split(gap_moves)[1], here.apply(move)
        row_bends = state.iterate.multipliers * slack_moves**2 / tree.nonzero(state.iterate.slacks)
        return Direction(
            move,
            gap_moves,
            multiplier_moves,
            dual_moves,
            slope=tree.total(jnp.concatenate([gradient * move, -pushes * gap_moves])),
            bend=tree.total(jnp.concatenate([a * move, row_bends - multiplier_moves * change])),
            residual=geometry.residual(
                here.slopes.values + change,
                state.iterate.slacks + slack_moves,
                state.scaling.scales,
            ),
            gradient_shift=gradient_shift,
            perturbing=perturbing,
        )
