"""How far to go: backtracking on the exact penalty, along an arc that follows curved rows."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.kernels import penalty_value
from epsmd_jax._src.methods.interior.direction import Direction, NewtonSystem
from epsmd_jax._src.methods.interior.stopping import Outlook
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import until_all_done

_KEPT_GAP = 0.01
_LONGEST_STEP = 10.0
_SUFFICIENT_DECREASE = 1e-4
_MOST_TRIALS = 20
# Far from the feasible set the merit may have no minimum, so the violation may not run away.
_FAR = 1.0
_MOST_STRAYING = 2.0


class _Measured(NamedTuple):
    objective: Array
    gap_ratios: Array
    residual: Array


def _sum_of_logs(ratios: Array) -> Array:
    """Four at a time, since a logarithm costs more than the rest of a trial."""
    first, second, third, fourth = jnp.split(
        jnp.pad(ratios, (0, -ratios.size % 4), constant_values=1), 4
    )
    return tree.total(jnp.log(first * second * third * fourth))


_BARRIER_PROBLEM = Problem(
    lambda at, barrier: at.objective - barrier * _sum_of_logs(at.gap_ratios),
    eq=lambda at, barrier: at.residual,
)


class Trial(NamedTuple):
    point: Array
    slacks: Array
    values: Array
    decrease: Array  # Of the merit.
    share: Array  # Of the longest step allowed; once refused, the share to try next.
    correction: tuple[Array, Array]  # To the point and the slacks, for the rows' curvature.
    landing: Array  # Whether to put the entries with closing gaps on their bounds.
    number: Array
    accepted: Array
    done: Array


def _kept_share(system: NewtonSystem) -> Array:
    """Gaps may close faster as the barrier vanishes, or the last steps would be slow."""
    relative = system.here.geometry.count * system.state.barrier / system.here.force
    return jnp.clip(relative, tree.eps(relative) ** 0.5, _KEPT_GAP)


def _reach(values: Array, moves: Array, kept: Array) -> Array:
    """The share of `moves`, at most one, that leaves the share `kept` of every value."""
    closing = jnp.where(moves < 0, moves / values, 0)
    return jnp.minimum((1 - kept) / tree.max_abs(closing), 1)


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """Attributes:
    inside: The longest share of the direction that keeps the gaps open.
    dual_share: Likewise for their multipliers.
    length: The direction's, in the entries' sizes.
    """

    system: NewtonSystem
    direction: Direction
    kept: Array
    inside: Array
    dual_share: Array
    length: Array

    @classmethod
    def along(cls, system: NewtonSystem, direction: Direction) -> "LineSearch":
        kept = _kept_share(system)
        inside = _reach(system.gaps, direction.gap_moves, kept)
        dual_share = _reach(system.duals, direction.dual_moves, kept)
        length = tree.max_abs(direction.move / system.here.sizes)
        return cls(system, direction, kept, inside, dual_share, length)

    @property
    def longest(self) -> Array:
        return jnp.minimum(self.inside, _LONGEST_STEP / self.length)

    def run(self, evaluate: Callable[[Array], tuple[Array, Array]], outlook: Outlook) -> Trial:
        """The step that ends a run is never shortened, and lands on the active bounds if it can."""
        system, direction, here, state = (
            self.system,
            self.direction,
            self.system.here,
            self.system.state,
        )
        geometry, longest, last = here.geometry, self.longest, outlook.converged
        move = longest * direction.move
        slack_move = longest * geometry.split(direction.gap_moves)[1]
        slope = -longest * outlook.descent
        merit = here.slopes.objective + outlook.strength * system.violation
        short = longest * self.length <= tree.eps(move) ** (1 / 3)
        forgiven = jnp.where(short, outlook.cancellation, outlook.rounding)
        least = self.kept / 2 * system.gaps

        def correct(trial: Trial) -> tuple[Array, Array]:
            """The second-order correction (Fletcher, 1982)."""
            errors = tree.finite_or_zero(trial.values - here.slopes.values - here.apply(move))
            shift, multiplier_moves = system.solve(jnp.zeros_like(move), -errors)
            trusted = jnp.fmin(longest * self.length / tree.max_abs(shift / here.sizes), 1)
            correction = trusted * shift, trusted * system.slack_moves(multiplier_moves)
            return tree.where(trial.done, trial.correction, correction)

        def attempt(trial: Trial) -> Trial:
            share, correction = trial.share, trial.correction
            closing = trial.landing & outlook.closing
            if geometry.num_rows:
                correction = jax.lax.cond(trial.number == 1, correct, lambda t: t.correction, trial)
            slacks = state.slacks + share * (slack_move + share * correction[1])
            slacks = jnp.maximum(slacks, geometry.split(least)[1])
            point = here.point + share * (move + share * correction[0])
            point = geometry.confine(
                geometry.snap(point, closing),
                jnp.concatenate([geometry.split(jnp.where(closing, 0, least))[0], slacks / 2]),
            )
            objective, values = evaluate(point)
            slacks = geometry.tighten(values, slacks)
            measured = _Measured(
                objective + tree.vdot(direction.kick, point - here.point),
                jnp.where(closing, 1, geometry.gaps(point, slacks) / system.gaps),
                geometry.residual(values, slacks, state.scales),
            )
            decrease = merit - penalty_value(
                _BARRIER_PROBLEM, measured, outlook.strength, args=(state.barrier,)
            )
            near = tree.norm(measured.residual, 1.0) <= jnp.maximum(
                _MOST_STRAYING * system.violation, _FAR
            )
            accepted = jnp.isfinite(decrease) & jnp.where(
                last,
                outlook.is_feasible(values) & (decrease >= -outlook.target - forgiven),
                near & (decrease + forgiven >= -_SUFFICIENT_DECREASE * share * slope),
            )
            done = (
                accepted
                | (last & ~trial.landing)
                | (trial.number >= _MOST_TRIALS)
                | ~(last | (-share * slope > outlook.rounding))
            )
            # The minimum of the parabola through what is known, within the usual safeguards.
            shrink = jnp.fmax(
                jnp.minimum(share * slope / (2 * (decrease + share * slope)), 0.5), 0.1
            )
            keep = done | last | ((trial.number == 0) & (geometry.num_rows > 0))
            share = jnp.where(keep, share, shrink * share)
            # A member that is done repeats its trial unchanged, while others in its batch go on.
            return Trial(
                point,
                slacks,
                values,
                decrease,
                share,
                correction,
                trial.landing & done,
                trial.number + 1,
                accepted,
                done,
            )

        zero, no = jnp.zeros_like(merit), jnp.asarray(False)
        start = Trial(
            here.point,
            state.slacks,
            here.slopes.values,
            zero,
            zero + 1,
            tree.zeros_like((move, slack_move)),
            last,
            jnp.int32(0),
            no,
            no,
        )
        return until_all_done(attempt, start)
