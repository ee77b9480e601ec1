"""How far to go: backtracking on the exact penalty, along an arc that follows curved
constraints."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.kernels import penalty_value, violation_norm
from epsmd_jax._src.linear.kkt_solver import Functions
from epsmd_jax._src.newton.barrier.direction import Direction, NewtonSystem
from epsmd_jax._src.newton.barrier.state import Iterate
from epsmd_jax._src.newton.barrier.stopping import (
    Accuracy,
    Convergence,
    Prediction,
    closing_gaps,
    is_feasible,
)
from epsmd_jax._src.newton.local_step import Goal
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import until_all_done

_BOUNDARY_FRACTION = 0.01
_LONGEST_STEP = 10.0
_SUFFICIENT_DECREASE = 1e-4
_MOST_TRIALS = 20
# Far from the feasible set the merit may have no minimum, as under a bound on a probability.
_FAR, _FAR_IF_BOUNDED = 1.0, 1e-3
_MOST_STRAYING = 2.0
_BACKTRACKING = 0.4


def _sum_of_logs(ratios: Array) -> Array:
    """Four at a time, since a logarithm costs more than the rest of a trial."""
    first, second, third, fourth = jnp.split(
        jnp.pad(ratios, (0, -ratios.size % 4), constant_values=1), 4
    )
    return tree.total(jnp.log(first * second * third * fourth))


class Trial(NamedTuple):
    point: Array
    slacks: Array
    values: Array
    decrease: Array  # Of the merit.
    share: Array  # Of the longest step allowed; once refused, the share to try next.
    correction: tuple[Array, Array]  # To the point and the slacks, for the constraints' curvature.
    polishing: Array  # Whether to put the entries with closing gaps on their bounds.
    number: Array
    accepted: Array
    done: Array


def _boundary_fraction(system: NewtonSystem) -> Array:
    """Gaps may close faster as the barrier vanishes, or the last steps would be slow."""
    relative = system.here.geometry.count * system.state.barrier / system.here.force
    return jnp.clip(relative, tree.eps(relative) ** 0.5, _BOUNDARY_FRACTION)


def reach(values: Array, moves: Array, boundary_fraction: Array) -> Array:
    """The share of `moves`, at most one, that leaves the share `boundary_fraction` of every
    value."""
    closing = jnp.where(moves < 0, moves / values, 0)
    return jnp.minimum((1 - boundary_fraction) / tree.max_abs(closing), 1)


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """Attributes:
    closing: The gaps that the last step of a run may shut.
    boundary_fraction: The share of each gap that a step must leave open.
    inside: The longest share of the direction that does.
    dual_share: Likewise for the gaps' multipliers.
    length: The direction's, in the entries' scales.
    longest: The share of the direction that the first trial takes.
    furthest: The largest violation to accept.
    """

    system: NewtonSystem
    direction: Direction
    prediction: Prediction
    accuracy: Accuracy
    convergence: Convergence
    closing: Array
    boundary_fraction: Array
    inside: Array
    dual_share: Array
    length: Array
    longest: Array
    furthest: Array

    @classmethod
    def along(
        cls,
        system: NewtonSystem,
        direction: Direction,
        prediction: Prediction,
        accuracy: Accuracy,
        convergence: Convergence,
        goal: Goal,
    ) -> Self:
        boundary_fraction = _boundary_fraction(system)
        inside = reach(system.gaps, direction.gap_moves, boundary_fraction)
        dual_share = reach(system.duals, direction.dual_moves, boundary_fraction)
        length = tree.max_abs(direction.move / system.here.x_scales)
        longest = jnp.minimum(inside, _LONGEST_STEP / length)
        furthest = jnp.where(
            goal.saturates,
            jnp.maximum(system.violation, _FAR_IF_BOUNDED),
            jnp.maximum(_MOST_STRAYING * system.violation, _FAR),
        )
        found = prediction, accuracy, convergence, closing_gaps(system, direction, goal)
        shares = boundary_fraction, inside, dual_share, length, longest
        return cls(system, direction, *found, *shares, furthest)

    @property
    def within_noise(self) -> Array:
        return self.prediction.reduction <= self.accuracy.noise

    def run(self, evaluate: Functions) -> Trial:
        """The step that ends a run is never shortened, and lands on the active bounds if it can."""
        here, slacks = self.system.here, self.system.state.iterate.slacks
        zero, no = jnp.zeros_like(self.length), jnp.asarray(False)
        start = Trial(
            point=here.point,
            slacks=slacks,
            values=here.slopes.values,
            decrease=zero,
            share=zero + 1,
            correction=tree.zeros_like((here.point, slacks)),
            polishing=self.convergence.converged,
            number=jnp.int32(0),
            accepted=no,
            done=no,
        )
        return until_all_done(functools.partial(self._attempt, evaluate), start)

    def fell(self, trial: Trial) -> Array:
        return trial.accepted & (trial.decrease > self.accuracy.cancellation)

    def iterate_at(self, trial: Trial) -> Iterate:
        """The multipliers take a step of their own, even if the point's was refused."""
        system, direction, last = self.system, self.direction, self.system.state.iterate
        geometry, reached = system.here.geometry, (trial.point, trial.slacks)
        point, slacks = tree.where(trial.accepted, reached, (system.here.point, last.slacks))
        duals = system.duals + self.dual_share * direction.dual_moves
        bound_duals, multipliers = geometry.split(jnp.where(geometry.exists, duals, 0))
        free = last.multipliers + self.dual_share * direction.multiplier_moves
        bound_duals, multipliers = tree.where(
            jnp.isfinite(self.prediction.reduction),
            (bound_duals, jnp.where(geometry.is_eq, free, multipliers)),
            (last.bound_duals, last.multipliers),
        )
        return Iterate(point, multipliers, slacks, bound_duals)

    def _attempt(self, evaluate: Functions, trial: Trial) -> Trial:
        """A member that is done repeats its trial unchanged, while others in its batch go on."""
        system, here, state = self.system, self.system.here, self.system.state
        geometry, closing = here.geometry, trial.polishing & self.closing
        if geometry.num_constraints:
            trial = jax.lax.cond(trial.number == 1, self._corrected, lambda same: same, trial)
        point, slacks = self._on_arc(trial, closing)
        objective, values = evaluate(point)
        slacks = geometry.tighten(values, slacks)
        ratios = jnp.where(closing, 1, geometry.gaps(point, slacks) / system.gaps)
        objective += tree.vdot(self.direction.gradient_shift, point - here.point)
        objective -= state.barrier * _sum_of_logs(ratios)
        residual = geometry.residual(values, slacks, state.scaling.scales)
        penalty_parameter = self.prediction.penalty_parameter
        before = here.slopes.objective + penalty_parameter * system.violation
        decrease = before - penalty_value(objective, violation_norm(residual), penalty_parameter)
        trial = trial._replace(point=point, slacks=slacks, values=values, decrease=decrease)
        return self._judge(trial, tree.norm(residual, 1.0))

    def _corrected(self, trial: Trial) -> Trial:
        """With the second-order correction (Fletcher, 1982), for sharply curved equalities."""
        system, here, move = self.system, self.system.here, self.longest * self.direction.move
        errors = tree.finite_or_zero(trial.values - here.slopes.values - here.apply(move))
        second_order, multiplier_moves = system.solve_roughly(jnp.zeros_like(move), -errors)
        trusted = jnp.fmin(
            self.longest * self.length / tree.max_abs(second_order / here.x_scales), 1
        )
        correction = trusted * second_order, trusted * system.slack_moves(multiplier_moves)
        return trial._replace(correction=tree.where(trial.done, trial.correction, correction))

    def _on_arc(self, trial: Trial, closing: Array) -> tuple[Array, Array]:
        """The point and slacks at the trial's share, with the `closing` gaps shut."""
        system, geometry, share = self.system, self.system.here.geometry, trial.share
        move = self.longest * self.direction.move
        slack_move = self.longest * geometry.split(self.direction.gap_moves)[1]
        least_gaps, least_slacks = geometry.split(self.boundary_fraction / 2 * system.gaps)
        least_gaps = jnp.where(geometry.split(closing)[0], 0, least_gaps)
        slacks = system.state.iterate.slacks + share * (slack_move + share * trial.correction[1])
        slacks = jnp.maximum(slacks, least_slacks)
        point = geometry.onto_bounds(
            system.here.point + share * (move + share * trial.correction[0]), closing
        )
        return geometry.confine(point, jnp.concatenate([least_gaps, slacks / 2])), slacks

    def _judge(self, trial: Trial, violation: Array) -> Trial:
        """Armijo's test, and the share to try next."""
        last, decrease = self.convergence.converged, trial.decrease
        geometry = self.system.here.geometry
        predicted = trial.share * (self.longest * self.prediction.descent)
        forgiven, near = self.accuracy.cancellation, violation <= self.furthest
        holds = is_feasible(geometry, trial.values, self.convergence.tolerance)
        may_end = holds & (decrease >= -self.accuracy.target - forgiven)
        is_sufficient = near & (decrease + forgiven >= _SUFFICIENT_DECREASE * predicted)
        accepted = jnp.isfinite(decrease) & jnp.where(last, may_end, is_sufficient)
        is_lost = ~(last | (predicted > self.accuracy.round_off))
        done = accepted | (last & ~trial.polishing) | (trial.number >= _MOST_TRIALS) | is_lost
        correcting = (trial.number == 0) & (geometry.num_constraints > 0)
        return trial._replace(
            share=jnp.where(done | last | correcting, trial.share, _BACKTRACKING * trial.share),
            polishing=trial.polishing & done,
            number=trial.number + 1,
            accepted=accepted,
            done=done,
        )
