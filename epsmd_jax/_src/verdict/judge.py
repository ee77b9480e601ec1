"""The verdict on a final point, for every method, from the user's own functions as they are now.

Smoothed kinks, sparsity patterns and checkpoints all stand in for the problem, and any can be
wrong. So what a run says of itself is a claim, and can only be confirmed here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.core.status import Status, blame, first_of
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.holdout import Shortage
from epsmd_jax._src.support import PyTree, Scalar, tree
from epsmd_jax._src.verdict import causes, kkt
from epsmd_jax._src.verdict.point import Point

_PROBE_LENGTHS = (3e-2, 3e-3, 3e-4, 1e-5)  # In the sizes of x.
_PAST_A_STEP = (3.0, 1.0, 0.2)
REDUCTION_SLACK = 10.0


class Optimality(NamedTuple):
    """Attributes:
    gradient: The Lagrangian's, by one plain reverse pass.
    gradient_limit: For each entry.
    x_scales: A large move, for each entry.
    error: What the objective is known to forgo, as to its smoothed form.
    accuracy: How much it may forgo.
    evaluate: The true functions, if they may have a kink or jump that the steps did not see.
    """

    gradient: PyTree
    gradient_limit: PyTree
    x_scales: PyTree
    error: Array
    accuracy: Array
    evaluate: Callable[[PyTree], tuple[Array, Array]] | None = None


class Candidate(NamedTuple):
    """What a method says of its answer.

    Attributes:
        point: Measured on the true functions.
        optimality: `None` if only feasibility is claimed.
        incumbent: The best point that the run passed.
        stuck: No step nearby lowers the violation.
        inexact: The rows are nearly met, as closely as the model allows.
        shortage: Whether the data cannot show a confidence that was asked for.
        passed: Whether the method's own test of convergence holds, if it has one.
    """

    point: Point
    multipliers: Array
    optimality: Optimality | None
    suboptimality: Scalar = float("inf")
    draws: Array | int = 0
    incumbent: Point | None = None
    stuck: Array | bool = False
    inexact: Array | bool = False
    shortage: Shortage | None = None
    passed: Array | bool = True


class Ruling(NamedTuple):
    point: Point
    verdict: Array
    feasible: Array
    stationarity: Array
    suboptimality: Array
    causes: causes.Causes


class Findings(NamedTuple):
    """What a verdict rests on, besides how the run ended.

    Attributes:
        fault: As from `status.blame`.
        stuck: No step nearby lowers the violation.
        within_reach: The violation may be no proof that the constraints conflict.
        unproven: The data cannot show a confidence that was asked for.
    """

    feasible: Array
    optimal: Array | np.bool_
    fault: Array | int = Status.RUNNING
    stuck: Array | bool = False
    within_reach: Array | bool = False
    unproven: Array | bool = False


def verdict_on(
    found: Findings, ending: Array | int, otherwise: Array | int, success: int = Status.CONVERGED
) -> Array:
    """The one place where a status is decided. `ending` and `otherwise` are as in `judge`."""
    running, converged = ending == Status.RUNNING, ending == Status.CONVERGED
    stuck, feasible = (ending == Status.INFEASIBLE) | (running & found.stuck), found.feasible
    return first_of(
        ((running | converged) & (found.fault != Status.RUNNING), found.fault),
        (running & (otherwise == Status.INTERRUPTED), otherwise),
        ((running | converged) & feasible & found.optimal, success),
        (running & found.unproven, Status.TOO_LITTLE_DATA),
        ((converged & feasible) | (stuck & (feasible | found.within_reach)), Status.STALLED),
        (stuck, Status.INFEASIBLE),
        (running | converged, otherwise),
        (True, ending),
    )


def judge(
    model: Model,
    candidate: Candidate,
    ending: Array,
    otherwise: Array | int,
    asked: Scalar | None = None,
) -> Ruling:
    """Args:
    model: The problem.
    candidate: The answer.
    ending: The run's own verdict, or `RUNNING`.
    otherwise: The verdict on a run that was cut short.
    asked: The user's `optimality_tol`.
    """
    point, layout = candidate.point, model.layout
    optimal, stationarity = jnp.asarray(True), jnp.full_like(point.objective, jnp.nan)
    left = jnp.asarray(candidate.suboptimality, model.dtype)
    if candidate.optimality is not None:
        optimal, stationarity, seen = _examine(model, candidate, candidate.optimality, asked)
        left = jnp.maximum(left, seen)
    if candidate.incumbent is not None:
        round_off = tree.eps(point.x) ** 0.5 * jnp.abs(point.objective)
        margin = jnp.where(optimal & candidate.passed, _accuracy_of(candidate), round_off)
        beaten = candidate.incumbent.beats(point, candidate.multipliers, layout, margin)
        point, optimal = tree.where(beaten, candidate.incumbent, point), optimal & ~beaten
        stationarity, left = (jnp.where(beaten, jnp.inf, old) for old in (stationarity, left))

    holds = point.is_feasible(layout)
    unproven = jnp.asarray(False) if candidate.shortage is None else candidate.shortage.unproven
    feasible = (
        holds & ~unproven & (ending != Status.TOO_LITTLE_DATA) & (ending != Status.INVALID_INPUT)
    )
    optimal &= candidate.passed
    is_flat = causes.is_flat(model, point, ~(feasible & optimal))
    examined = point.x if candidate.optimality is None else point.objective
    fault = blame(examined, point.constraints, layout.num_eq, jnp.asarray(True))
    within_reach = holds | candidate.inexact | is_flat  # With no slope, it may end a step away.
    unproven &= candidate.passed
    findings = Findings(feasible, optimal, fault, candidate.stuck, within_reach, unproven)
    success = Status.RESTORED if candidate.optimality is None else Status.CONVERGED
    verdict = verdict_on(findings, ending, otherwise, success)
    is_flat &= ~holds | (verdict == Status.STALLED)
    found = causes.find(model, verdict, is_flat, candidate.shortage)
    return Ruling(point, verdict, feasible, stationarity, left, found)


def negligible(accuracy: Array, point: Point) -> Array:
    """A reduction that refutes no claim of this accuracy, since terms may cancel in the
    objective."""
    return REDUCTION_SLACK * accuracy + tree.eps(accuracy) ** 0.65 * jnp.abs(point.objective)


def _accuracy_of(candidate: Candidate) -> Scalar:
    shown = candidate.optimality
    return 0.0 if shown is None else negligible(shown.accuracy, candidate.point)


def _examine(
    model: Model, candidate: Candidate, shown: Optimality, asked: Scalar | None
) -> tuple[Array, Array, Array]:
    """Whether the point is optimal, its stationarity, and the reduction that is in plain sight."""
    domain, x = model.domain, candidate.point.x
    optimal = kkt.is_stationary(
        domain, x, shown.gradient, shown.x_scales, shown.gradient_limit, asked
    )
    seen = shown.error
    if shown.evaluate is not None:
        seen = jnp.maximum(seen, _reduction_nearby(model, candidate, shown, shown.evaluate))
    allowed = _accuracy_of(candidate)
    if asked is not None:
        allowed += asked * tree.total(shown.x_scales)
    optimal &= (seen <= allowed) & domain._is_convex
    return optimal, kkt.stationarity(domain, x, shown.gradient), seen


def _reduction_nearby(
    model: Model,
    candidate: Candidate,
    shown: Optimality,
    evaluate: Callable[[PyTree], tuple[Array, Array]],
) -> Array:
    """The most that any of a few feasible points gains, on both sides and at several distances.

    A zero slope of a counted or rounded function proves nothing, so such entries also go far.
    """
    here, domain, layout = candidate.point, model.domain, model.layout
    lengths = _PROBE_LENGTHS + _PAST_A_STEP * bool(model.primitives & jaxprs.PIECEWISE_CONSTANT)

    def reduction(number: Array) -> Array:
        length = jnp.asarray(lengths, model.dtype)[number // 2] * (1 - 2 * (number % 2))
        is_near = number < 2 * len(_PROBE_LENGTHS)
        x_scales = jax.tree.map(
            lambda scale, slope: scale * (is_near | (slope == 0)), shown.x_scales, shown.gradient
        )
        direction = tree.mul(x_scales, tree.scatter(x_scales, number // 2))
        x = domain._lift(domain.project(tree.add_scaled(here.x, length, direction)))
        there = Point(x, *evaluate(x), here.tolerance)
        gained = here.objective - there.priced(candidate.multipliers, layout)
        return jnp.where(there.is_feasible(layout) & (gained > 0), gained, 0)

    return jnp.max(jax.lax.map(reduction, jnp.arange(2 * len(lengths), dtype=jnp.int32)))
