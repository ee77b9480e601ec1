"""What is left to gain, and when a run ends.

The test is on the gain that the local model predicts, the Newton decrement, plus what the barrier
still withholds. No change of units, and no rotation, alters either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.methods.barrier import sizing
from epsmd_jax._src.methods.barrier.direction import Direction, NewtonSystem, negligible_shift
from epsmd_jax._src.methods.barrier.geometry import Geometry
from epsmd_jax._src.methods.barrier.state import BarrierState, Progress
from epsmd_jax._src.methods.barrier.strength import dominance, next_strength
from epsmd_jax._src.methods.local_step import Goal
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict import kkt, status
from epsmd_jax._src.verdict.status import Status
from epsmd_jax._src.verdict.tolerances import Tolerances

_MOST_KICKS = 8
_SHORT_STEP = 3e-3
MOST_IDLE_STEPS = 12
# After this many steps without progress, rounding has had the last word.
_IDLE_STEPS_TO_SETTLE = 3
_ROUNDINGS, _HEADROOM = 4.0, 10.0
_MOST_CANCELLING = 100.0  # Of the objective's first scale.
_FINEST_MOVE = 100.0  # In roundings of x.


def precision(like: Array) -> float:
    """The gain that may be left, relative to the objective's terms."""
    return 1e-12 if tree.eps(like) < 1e-10 else 1e-6


class Outlook(NamedTuple):
    """Figures in the objective's units, and what follows from them.

    Attributes:
        strength: The penalty for this step.
        descent: The merit's predicted fall over the whole direction.
        gain: What the barrier problem has left to gain.
        gap: What the barrier withholds: the sum of each gap times its multiplier. Under
            `smoothing`, how far those products are from their share of it.
        target: How small the two must be together. More is `allowed` once steps are idle.
        rounding: The merit's rounding error; `cancellation` allows for terms that cancel.
        within_noise: Whether the gain is too small for the merit to show reliably.
        settled: Whether the goal is met. The run has `converged` if the point is feasible too.
        dominant: Whether the penalty overwhelms the objective.
        locally_infeasible: Whether it does, and the violation is stationary.
        new_sizes: Those with which to start afresh instead of converging, or zeros.
        closing: The gaps that would be zero without the barrier.
    """

    geometry: Geometry
    tolerance: Array
    strength: Array
    descent: Array
    gain: Array
    gap: Array
    target: Array
    allowed: Array
    rounding: Array
    cancellation: Array
    within_noise: Array
    feasible: Array
    settled: Array
    converged: Array
    new_sizes: Array
    locally_infeasible: Array
    dominant: Array
    closing: Array

    @property
    def resizing(self) -> Array:
        return self.new_sizes[0] > 0

    def is_feasible(self, values: Array) -> Array:
        return _is_feasible(self.geometry, values, self.tolerance)


def _is_feasible(geometry: Geometry, values: Array, tolerance: Array) -> Array:
    within = jnp.where(geometry.is_eq, jnp.abs(values), values) <= tolerance
    return jnp.all(within[: geometry.num_rows])


def needs_kick(system: NewtonSystem) -> Array:
    """Whether the steps have all but stopped at a point that may be a saddle."""
    trust = system.state.trust
    suspect = system.is_concave | system.here.is_flat
    return suspect & (trust.length < _SHORT_STEP) & (trust.kicks < _MOST_KICKS)


def active_multipliers(geometry: Geometry, state: BarrierState) -> Array:
    """Of a gap and its multiplier, one would be zero without the barrier."""
    (_, multipliers, slacks, _), units = state.iterate, state.units
    active = (
        multipliers * units.scales > slacks / units.scales * units.first_scale / geometry.chart.size
    )
    return jnp.where(geometry.is_eq | active, multipliers, 0)


def _stationarity(system: NewtonSystem, domain: Domain) -> Array:
    """The figure that the result reports."""
    here, geometry = system.here, system.here.geometry
    multipliers = active_multipliers(geometry, system.state) * geometry.is_elastic
    gradient = geometry.chart.to_gradient(
        here.point, here.slopes.gradient + here.transpose(multipliers)
    )
    return kkt.stationarity(domain, geometry.chart.to_x(here.point), gradient)


def assess(
    system: NewtonSystem, direction: Direction, goal: Goal, asked: Tolerances, domain: Domain
) -> Outlook:
    here, state, geometry = system.here, system.state, system.here.geometry
    eps, objective = tree.eps(here.point), jnp.abs(here.slopes.objective)
    strength = jnp.maximum(next_strength(system, direction), goal.least_penalty * here.force)
    strength = jnp.where(goal.has_objective, strength, state.strength)
    descent = strength * (system.violation - tree.norm(direction.residual, 1.0)) - direction.slope

    involved = geometry.is_eq | (state.iterate.slacks < here.rounding / eps**0.5)
    row_errors = jnp.where(involved, here.rounding / state.units.scales, 0)[: geometry.num_rows]
    rounding = _ROUNDINGS * (eps * (objective + here.value) + strength * tree.norm(row_errors, 1.0))
    bend, cancelling = here.bend, jnp.minimum(here.bend, _MOST_CANCELLING * state.units.first_scale)
    finest_move = _FINEST_MOVE
    if system.has_kinks:
        # A rounded kink's curvature ends within its width: it is no term, and excuses no gain.
        bend, finest_move = jnp.minimum(bend, here.scale), _ROUNDINGS
        cancelling = jnp.minimum(cancelling, objective + here.value)
    cancellation = rounding + _ROUNDINGS * eps * cancelling
    # By the multipliers, since a penalty that is still far above them would excuse any gain.
    priced = _HEADROOM * tree.vdot(jnp.abs(state.iterate.multipliers), here.rounding)
    finest = jnp.minimum(rounding, _ROUNDINGS * (eps * (objective + here.value) + priced))
    finest += (finest_move * eps) ** 2 * bend
    target = jnp.maximum(precision(objective) * here.value + finest, goal.accuracy)

    # A bound whose multiplier would turn negative hides a gain behind the barrier's curvature.
    lengths = geometry.lengths(here.sizes, state.units.scales)
    pulls = jnp.maximum(-system.duals - direction.dual_moves, 0) * lengths
    products = system.duals * system.gaps
    if asked.smoothing is not None:
        central = jnp.where(geometry.exists, goal.smoothing / geometry.count, 0)
        products = (products - central) ** 2 / tree.nonzero(products + central)
    hidden, gap = tree.totals([pulls, products])
    gain = jnp.maximum(jnp.abs(descent), direction.bend) + hidden
    noise = jnp.maximum(eps**0.6 * here.value + cancellation, jnp.maximum(target, goal.tolerable))

    # A shifted model understates the gain, unless kicks have found no way down its curvature.
    doubtful = (system.factorisation.shift > negligible_shift(gap)) | here.is_flat
    trusted = ~direction.kicking & (
        ~doubtful | ((state.trust.kicks >= _MOST_KICKS) & (state.trust.damping == 0))
    )
    allowed = jnp.where(state.progress.idle >= _IDLE_STEPS_TO_SETTLE, noise, target)
    settled = trusted & (gain + gap <= allowed)
    dominant = strength >= dominance(gap) * here.greatest_force
    dominant |= jnp.logical_not(goal.has_objective)
    locally_infeasible = (
        trusted & dominant & (gain + gap <= strength * system.violation / dominance(gap))
    )
    tolerance = kkt.row_tolerance(here.units, here.rounding, asked.feasibility)
    feasible = _is_feasible(geometry, here.slopes.values, tolerance)
    optimal, new_sizes = settled | locally_infeasible, jnp.zeros_like(here.sizes)
    if asked.optimality is not None:
        optimal = (_stationarity(system, domain) <= goal.weight * asked.optimality) & (gap <= noise)
    converged = goal.final & feasible & optimal
    if asked.optimality is None:
        multipliers = state.iterate.multipliers + direction.multiplier_moves
        new_sizes = when_any(
            converged, lambda: sizing.revised(here, multipliers, allowed), new_sizes
        )
    return Outlook(
        geometry,
        tolerance,
        strength,
        descent,
        gain,
        gap,
        target,
        allowed,
        rounding,
        cancellation,
        within_noise=gain <= noise,
        feasible=feasible,
        settled=settled,
        converged=converged & (new_sizes[0] == 0),
        new_sizes=new_sizes,
        dominant=dominant,
        locally_infeasible=locally_infeasible & ~feasible,
        closing=(system.gaps + direction.gap_moves <= 10 * precision(gap) * lengths)
        & (system.duals * lengths**2 > system.gaps * here.stiffness)
        & (goal.smoothing == 0),
    )


def review(
    system: NewtonSystem, outlook: Outlook, direction: Direction, goal: Goal, fell: Array
) -> tuple[Progress, Array]:
    """The progress after a step in which the merit `fell` or not, and the verdict."""
    last, left = system.state.progress, outlook.gain + outlook.gap
    nearly_feasible = system.violation <= tree.eps(left) ** 0.5
    progressed = fell | direction.kicking | (left < last.least_gain / 2)
    idle = jnp.where(progressed, 0, last.idle + 1)
    stuck = outlook.locally_infeasible | (idle >= MOST_IDLE_STEPS)
    # An infeasible problem with kinks would only crawl, since the step's units follow the objective.
    stuck |= outlook.dominant & ~nearly_feasible & goal.may_give_way
    verdict = status.first_of(
        (outlook.converged, Status.CONVERGED),
        (
            stuck & (outlook.feasible | (nearly_feasible & ~outlook.locally_infeasible)),
            Status.STALLED,
        ),
        (stuck, Status.INFEASIBLE),
    )
    least_gain = jnp.where(fell, left, jnp.minimum(last.least_gain, left))
    return Progress(least_gain, jnp.where(stuck, 0, idle)), verdict
