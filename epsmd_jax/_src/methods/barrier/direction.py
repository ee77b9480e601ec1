"""The Newton direction of the barrier problem under the ℓ2 penalty (Chen and Goldfarb, 2006).

With gaps d, their multipliers z, and the rows' multipliers y and slacks s:

    (H + z/d + ρ/sizes²)·Δw + Jᵀ·Δy = −(∇f + Jᵀy − μ·∇Σlog d)
              J·Δw − (δ + s/y)·Δy = −(c + μ/y − δ·y)

The terms in s and μ/y are for inequalities alone. With `δ = ‖c + s‖/p` this is Newton's method on
the exact penalty; with δ = 0 it is on the KKT conditions.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.algebra import REFINED, Slopes, Solver, padding, without_padding
from epsmd_jax._src.methods.barrier.local_model import LocalModel
from epsmd_jax._src.methods.barrier.state import BarrierState
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import until_all_done

_FIRST_SHIFT = 1e-3
_SHIFT_GROWTH = 5.0
_SHIFT_DECAY = 8.0
_MOST_ATTEMPTS = 40
_KICK = 1e-3
_LEASH = 1e-5
_FIRM_PADDING = 1e-4


def negligible_shift(like: Array) -> float:
    """A shift that the factorisation's own rounding may call for."""
    return 10 * tree.eps(like) / padding(like)


class _Attempt(NamedTuple):
    factors: Any
    shift: Array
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
    tilt: Array  # The force that was added to the objective's: the leash, and any kick.
    kicking: Array


@dataclasses.dataclass(frozen=True)
class NewtonSystem:
    here: LocalModel
    state: BarrierState
    has_kinks: bool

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
            self.here.slopes.values, self.state.iterate.slacks, self.state.units.scales
        )

    @functools.cached_property
    def violation(self) -> Array:
        return tree.norm(self.residual, 1.0)

    @functools.cached_property
    def leash(self) -> Array:
        """A faint pull towards each bound. Far off it cancels the barrier, which would push an
        entry that nothing else holds to infinity (Wächter and Biegler, 2006, section 3.7)."""
        geometry, state = self.here.geometry, self.state
        lengths = jnp.maximum(geometry.lengths(*state.units[:2]) / _LEASH, self.gaps)
        pulls = jnp.where(geometry.exists, state.barrier / lengths, 0)
        return geometry.on_entries(pulls, signed=True)

    @functools.cached_property
    def metric(self) -> Array:
        return self.here.stiffness / self.here.sizes**2

    @functools.cached_property
    def _elastic(self) -> Array:
        state = self.state
        softness = state.trust.elasticity * self.violation / state.strength
        return jnp.where(self.here.geometry.is_elastic, softness * state.units.scales**2, 0)

    @functools.cached_property
    def _inverse_duals(self) -> Array:
        return jnp.where(self.here.geometry.is_eq, 0, 1 / self.state.iterate.multipliers)

    @functools.cached_property
    def _padding(self) -> Array:
        """Along a chain each row may carry the whole objective's force, and not a share of it.

        Rows that are too soft let through negative curvature that they forbid, and the shift
        against it makes the steps crawl. So they are firmer once a shift has been needed.
        """
        here, scales = self.here, self.state.units.scales
        carried = jnp.abs(self.state.iterate.multipliers) * scales
        has_shifted = self.state.trust.last_shift > negligible_shift(scales)
        softness = jnp.where(has_shifted, min(padding(scales), _FIRM_PADDING), padding(scales))
        return softness * scales**2 / jnp.clip(carried, here.stiffness, here.scale)

    @functools.cached_property
    def _softness(self) -> Array:
        return self._elastic + self.state.iterate.slacks * self._inverse_duals + self._padding

    @functools.cached_property
    def factorisation(self) -> _Attempt:
        """With the least shift that makes it definite (Wächter and Biegler, 2006, section 3.1)."""
        here, state, eps = self.here, self.state, tree.eps(self.gaps)
        walls = here.geometry.on_entries(self.duals / self.gaps, signed=False)
        walls = jnp.where(here.geometry.pinned, self.metric / eps**1.5, walls)
        overflowed = ~(tree.total(walls + self.metric) < jnp.inf)
        softness, metric = self._softness, self.metric
        resumed = jnp.where(
            state.trust.last_shift > 0, state.trust.last_shift / _SHIFT_DECAY, _FIRST_SHIFT
        )

        def factor(shift: Array) -> tuple[Any, Array]:
            return here.algebra.factor(
                here.hessian, walls + shift * metric, here.slopes.jacobian, softness
            )

        def attempt(last: _Attempt) -> _Attempt:
            factors, definite = factor(last.shift)
            done = definite | overflowed | (last.failures >= _MOST_ATTEMPTS)
            shift = jnp.where(done, last.shift, jnp.maximum(_SHIFT_GROWTH * last.shift, resumed))
            return _Attempt(factors, shift, last.failures + ~done, done)

        shift = jnp.maximum(state.trust.damping, eps)
        blank = tree.zeros_of(lambda: factor(shift)[0])
        return until_all_done(attempt, _Attempt(blank, shift, jnp.int32(0), jnp.asarray(False)))

    @functools.cached_property
    def is_concave(self) -> Array:
        """Whether a shift that was more than rounding needs still failed."""
        attempt = self.factorisation
        return (attempt.failures > 1) & (
            attempt.shift > _SHIFT_GROWTH * negligible_shift(self.gaps)
        )

    def solve_roughly(self, a: Array, b: Array) -> tuple[Array, Array]:
        factors, jacobian = self.factorisation.factors, self.here.slopes.jacobian
        return self.here.algebra.solve(factors, jacobian, self._softness, a, b)

    def solve(self, a: Array, b: Array, exactly: bool = False) -> tuple[Array, Array]:
        """For a step, an error within the rows' own rounding does no harm."""
        here, solver = self.here, self.solve_roughly
        if not b.size:
            return solver(a, b)
        # A trace of it stays, or rounding in rows that repeat would inflate their multipliers.
        removed = (1 - tree.eps(a) ** 0.5) * self._padding
        if exactly:
            return without_padding(solver, removed, jnp.zeros_like(b), tree.eps(a) ** 0.6)(a, b)
        negligible = here.rounding + tree.eps(a) * self.state.units.scales
        # A row that is slack has a large right-hand side, which excuses no error in the others.
        firmness = self._padding / (self._padding + self.state.iterate.slacks * self._inverse_duals)
        return without_padding(solver, removed, negligible, REFINED * firmness)(a, b)

    def noise_gain(self, error: Slopes | None) -> Array:
        """The gain that the sampling error of the derivatives would show by itself."""
        if error is None:
            return jnp.zeros_like(self.violation)
        here, multipliers = self.here, self.state.iterate.multipliers
        a = -error.gradient - here.algebra.transpose(error.jacobian, multipliers)
        move, multiplier_moves = self.solve(a, -error.values)
        return jnp.abs(tree.vdot(a, move) - tree.vdot(multiplier_moves, here.apply(move))) / 2

    def slack_moves(self, multiplier_moves: Array) -> Array:
        return -self.state.iterate.slacks * self._inverse_duals * multiplier_moves

    def at_barrier(self, weight: Array) -> "NewtonSystem":
        """With another μ. The factorisation does not depend on it, and is kept."""
        other = dataclasses.replace(self, state=self.state._replace(barrier=weight))
        vars(other).update({k: v for k, v in vars(self).items() if k not in ("state", "leash")})
        return other

    def moves(self, aims: Array, gradient: Array, solve: Solver) -> Moves:
        """Towards where each gap times its multiplier is its entry of `aims`."""
        here, iterate, geometry = self.here, self.state.iterate, self.here.geometry
        pushes, centring = aims / self.gaps, geometry.split(aims)[1] * self._inverse_duals
        a = (
            geometry.on_entries(pushes, signed=True)
            - gradient
            - here.transpose(iterate.multipliers)
        )
        b = self._elastic * iterate.multipliers - here.slopes.values - centring
        move, multiplier_moves = solve(a, b)
        move = jnp.where(geometry.pinned, 0, move)
        slack_moves = centring - iterate.slacks + self.slack_moves(multiplier_moves)
        gap_moves = geometry.changes(move, slack_moves)
        dual_moves = pushes - self.duals * (1 + gap_moves / self.gaps)
        return Moves(move, multiplier_moves, gap_moves, dual_moves, a)

    def direction(self, kicking: Array, seed: Array, correction: Array | float) -> Direction:
        """If `kicking`, a small irregular force moves the point off a saddle (Jin et al., 2017)."""
        here, state, geometry = self.here, self.state, self.here.geometry
        pushes = jnp.where(geometry.exists, state.barrier / self.gaps, 0)
        kick = jnp.where(kicking, _KICK * self.factorisation.shift, 0) * self.metric * here.sizes
        tilt = kick * tree.scatter(kick, seed) + self.leash
        gradient = here.slopes.gradient + tilt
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
                here.slopes.values + change, state.iterate.slacks + slack_moves, state.units.scales
            ),
            tilt=tilt,
            kicking=kicking,
        )
