"""The verdict on a final point, for every method, from the user's own functions as they are now.

Rounded kinks, sparsity patterns and checkpoints all stand in for the problem, and any can be wrong.
So what a run says of itself is a claim, and can only be confirmed here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.holdout import Shortage
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree, Scalar
from epsmd_jax._src.verdict import kkt, status
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.status import Status

_PROBE_LENGTHS = (3e-2, 3e-3, 3e-4, 1e-5)  # In the sizes of x.
GAIN_SLACK = 10.0


class Optimality(NamedTuple):
    """Attributes:
    gradient: The Lagrangian's, by one plain reverse pass.
    gradient_limit: For each entry.
    sizes: A large move, for each entry.
    error: What the objective is known to forgo, as to a stand-in that differs from it.
    accuracy: How much it may forgo.
    evaluate: The true functions, if they may have a kink or jump that the steps did not see.
    """

    gradient: PyTree
    gradient_limit: PyTree
    sizes: PyTree
    error: Array
    accuracy: Array
    evaluate: Callable[[PyTree], tuple[Array, Array]] | None = None


class Claim(NamedTuple):
    """What a method says of its answer.

    Attributes:
        point: Measured on the true functions.
        optimality: `None` if only feasibility is claimed.
        rival: The best point that the run passed.
        stuck: No step nearby lowers the violation.
        inexact: The rows are nearly met, as closely as the model allows.
        shortage: Whether the data cannot show a confidence that was asked for.
    """

    point: Point
    multipliers: Array
    optimality: Optimality | None
    suboptimality: Scalar = float("inf")
    draws: Array | int = 0
    rival: Point | None = None
    stuck: Array | bool = False
    inexact: Array | bool = False
    shortage: Shortage | None = None


class Ruling(NamedTuple):
    point: Point
    verdict: Array
    feasible: Array
    stationarity: Array
    suboptimality: Array


def judge(
    model: Model,
    claim: Claim,
    ending: Array,
    otherwise: Array | int,
    asked: Scalar | None = None,
    ends_itself: bool = False,
) -> Ruling:
    """Args:
    model: The problem.
    claim: The answer.
    ending: The run's own verdict, or `RUNNING`.
    otherwise: The verdict on a run that was cut short.
    asked: The user's `optimality_tol`.
    ends_itself: Whether the run has a test of its own, which it must have passed too.
    """
    point, layout = claim.point, model.layout
    optimal, stationarity = jnp.asarray(True), jnp.full_like(point.objective, jnp.nan)
    left = jnp.asarray(claim.suboptimality, model.dtype)
    if claim.optimality is not None:
        optimal, stationarity, seen = _examine(model, claim, claim.optimality, asked)
        left = jnp.maximum(left, seen)
    if claim.rival is not None:
        rounding = tree.eps(point.x) ** 0.5 * jnp.abs(point.objective)
        margin = jnp.where(
            optimal & ((ending == Status.CONVERGED) | (not ends_itself)),
            _accuracy_of(claim),
            rounding,
        )
        beaten = claim.rival.beats(point, claim.multipliers, layout, margin)
        point, optimal = tree.where(beaten, claim.rival, point), optimal & ~beaten
        stationarity, left = (jnp.where(beaten, jnp.inf, old) for old in (stationarity, left))

    holds = point.is_feasible(layout)
    unproven = jnp.asarray(False) if claim.shortage is None else claim.shortage.unproven
    feasible = (
        holds & ~unproven & (ending != Status.TOO_LITTLE_DATA) & (ending != Status.INVALID_INPUT)
    )
    running, converged = ending == Status.RUNNING, ending == Status.CONVERGED
    stuck = (ending == Status.INFEASIBLE) | (running & claim.stuck)
    examined = point.x if claim.optimality is None else point.objective
    fault = status.blame(examined, point.constraints, layout.num_eq, jnp.asarray(True))
    success = Status.RESTORED if claim.optimality is None else Status.CONVERGED
    verdict = status.first_of(
        ((running | converged) & (fault != Status.RUNNING), fault),
        (running & (otherwise == Status.INTERRUPTED), otherwise),
        (feasible & optimal & (converged | (running & (not ends_itself))), success),
        (running & unproven & (not ends_itself), Status.TOO_LITTLE_DATA),
        ((converged & feasible) | (stuck & (holds | claim.inexact)), Status.STALLED),
        (stuck, Status.INFEASIBLE),
        (running | converged, otherwise),
        (~running, ending),
    )
    return Ruling(point, verdict, feasible, stationarity, left)


def negligible(accuracy: Array, point: Point) -> Array:
    """A gain that refutes no claim of this accuracy, since terms may cancel in the objective."""
    return GAIN_SLACK * accuracy + tree.eps(accuracy) ** 0.65 * jnp.abs(point.objective)


def _accuracy_of(claim: Claim) -> Scalar:
    return 0.0 if claim.optimality is None else negligible(claim.optimality.accuracy, claim.point)


def _examine(
    model: Model, claim: Claim, shown: Optimality, asked: Scalar | None
) -> tuple[Array, Array, Array]:
    """Whether the point is optimal, its stationarity, and the gain that is in plain sight."""
    domain, x = model.domain, claim.point.x
    optimal = kkt.is_stationary(domain, x, shown.gradient, shown.sizes, shown.gradient_limit, asked)
    seen = shown.error
    if shown.evaluate is not None:
        seen = jnp.maximum(seen, _gain_nearby(model, claim, shown.sizes, shown.evaluate))
    allowed = _accuracy_of(claim)
    if asked is not None:
        allowed += asked * tree.total(shown.sizes)
    optimal &= (seen <= allowed) & domain._is_convex
    return optimal, kkt.stationarity(domain, x, shown.gradient), seen


def _gain_nearby(
    model: Model, claim: Claim, sizes: PyTree, evaluate: Callable[[PyTree], tuple[Array, Array]]
) -> Array:
    """The most that any of a few feasible points gains, on both sides and at several distances."""
    here, domain, layout = claim.point, model.domain, model.layout

    def gain(number: Array) -> Array:
        length = jnp.asarray(_PROBE_LENGTHS, model.dtype)[number // 2] * (1 - 2 * (number % 2))
        direction = tree.mul(sizes, tree.scatter(sizes, number // 2))
        x = domain._lift(domain.project(tree.add_scaled(here.x, length, direction)))
        there = Point(x, *evaluate(x), here.tolerance)
        gained = here.objective - there.priced(claim.multipliers, layout)
        return jnp.where(there.is_feasible(layout) & (gained > 0), gained, 0)

    return jnp.max(jax.lax.map(gain, jnp.arange(2 * len(_PROBE_LENGTHS), dtype=jnp.int32)))
