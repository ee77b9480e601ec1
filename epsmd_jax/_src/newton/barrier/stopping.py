"""What is left to gain, and when a run ends.

The test is on the reduction that the local model predicts, the Newton decrement, plus what the
barrier still withholds. No change of units, and no rotation, alters either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.status import Status, first_of
from epsmd_jax._src.domains import Domain
from epsmd_jax._src.newton.barrier.direction import (
    Direction,
    NewtonSystem,
    negligible_regularization,
)
from epsmd_jax._src.newton.barrier.geometry import Geometry
from epsmd_jax._src.newton.barrier.penalty_parameter import dominance, next_penalty_parameter
from epsmd_jax._src.newton.barrier.state import BarrierState, Progress
from epsmd_jax._src.newton.local_step import Goal
from epsmd_jax._src.support import tree
from epsmd_jax._src.verdict import kkt
from epsmd_jax._src.verdict.tolerances import Tolerances

_MOST_PERTURBATIONS = 8
_SHORT_STEP = 3e-3
MOST_IDLE_STEPS = 12
# After this many steps without progress, round-off has had the last word.
_IDLE_STEPS_TO_SETTLE = 3
_ROUND_OFFS, _HEADROOM = 4.0, 10.0
_MOST_CANCELLING = 100.0  # Of the objective's first scale.
_FINEST_MOVE = 100.0  # In round-offs of x.


def precision(like: Array) -> float:
    """The reduction that may be left, relative to the objective's terms."""
    return 1e-12 if tree.eps(like) < 1e-10 else 1e-6


class Prediction(NamedTuple):
    """What the local model says of a direction, in the objective's units.

    Attributes:
        penalty_parameter: The penalty for this step.
        descent: The merit's predicted fall over the whole direction.
        reduction: What the barrier problem has left to gain.
        gap: What the barrier withholds: the sum of each gap times its multiplier. Under
            `smoothing`, how far those products are from their share of it.
    """

    penalty_parameter: Array
    descent: Array
    reduction: Array
    gap: Array
    is_trusted: Array

    @property
    def left(self) -> Array:
        return self.reduction + self.gap


class Accuracy(NamedTuple):
    """What may be left to gain, and what the merit can show.

    Attributes:
        target: How small the reduction and the gap must be together.
        noise: The least reduction that the merit shows reliably.
        allowed: The target; or the noise, once steps are idle.
        round_off: The merit's round-off error; `cancellation` allows for terms that cancel.
    """

    target: Array
    noise: Array
    allowed: Array
    round_off: Array
    cancellation: Array


class Convergence(NamedTuple):
    """Attributes:
    tolerance: For each constraint.
    settled: Whether the goal is met. The run has `converged` if the point is feasible too.
    dominant: Whether the penalty overwhelms the objective.
    locally_infeasible: Whether it does, and the violation is stationary.
    """

    tolerance: Array
    feasible: Array
    settled: Array
    converged: Array
    dominant: Array
    locally_infeasible: Array


def is_feasible(geometry: Geometry, values: Array, tolerance: Array) -> Array:
    within = jnp.where(geometry.is_eq, jnp.abs(values), values) <= tolerance
    return jnp.all(within[: geometry.num_constraints])


def needs_perturbation(system: NewtonSystem) -> Array:
    """Whether the steps have all but stopped at a point that may be a saddle."""
    trust = system.state.trust
    suspect = system.is_concave | system.here.is_flat
    return suspect & (trust.length < _SHORT_STEP) & (trust.perturbations < _MOST_PERTURBATIONS)


def active_multipliers(geometry: Geometry, state: BarrierState) -> Array:
    """Of a gap and its multiplier, one would be zero without the barrier."""
    (_, multipliers, slacks, _), scaling = state.iterate, state.scaling
    active = (
        multipliers * scaling.scales
        > slacks / scaling.scales * scaling.first_scale / geometry.chart.size
    )
    return jnp.where(geometry.is_eq | active, multipliers, 0)


def stationarity(system: NewtonSystem, domain: Domain) -> Array:
    """The figure that the result reports."""
    here, geometry = system.here, system.here.geometry
    multipliers = active_multipliers(geometry, system.state) * geometry.is_elastic
    gradient = geometry.chart.to_gradient(
        here.point, here.slopes.gradient + here.transpose(multipliers)
    )
    return kkt.stationarity(domain, geometry.chart.to_x(here.point), gradient)


def accuracy_of(system: NewtonSystem, penalty_parameter: Array, goal: Goal) -> Accuracy:
    here, state, geometry = system.here, system.state, system.here.geometry
    eps, terms = tree.eps(here.point), jnp.abs(here.slopes.objective) + here.value
    involved = geometry.is_eq | (state.iterate.slacks < here.round_off / eps**0.5)
    errors = jnp.where(involved, here.round_off / state.scaling.scales, 0)
    error = tree.norm(errors[: geometry.num_constraints], 1.0)
    round_off = _ROUND_OFFS * (eps * terms + penalty_parameter * error)
    # A minimum of higher order, as of (x − 1)⁴, is lost in its terms' cancellation.
    cancelling = jnp.minimum(here.bend, _MOST_CANCELLING * state.scaling.first_scale)
    bend, finest_move = here.bend, _FINEST_MOVE
    if system.has_kinks:  # A smoothed kink's curvature ends within its width, and is no term.
        bend, finest_move = jnp.minimum(bend, here.scale), _ROUND_OFFS
        cancelling = jnp.minimum(cancelling, terms)
    cancellation = round_off + _ROUND_OFFS * eps * cancelling
    # By the multipliers, since a penalty that is still far above them would excuse any reduction.
    priced = _HEADROOM * tree.vdot(jnp.abs(state.iterate.multipliers), here.round_off)
    finest = jnp.minimum(round_off, _ROUND_OFFS * (eps * terms + priced))
    finest += (finest_move * eps) ** 2 * bend
    target = jnp.maximum(precision(terms) * here.value + finest, goal.accuracy)
    noise = jnp.maximum(eps**0.6 * here.value + cancellation, jnp.maximum(target, goal.tolerable))
    allowed = jnp.where(state.progress.idle >= _IDLE_STEPS_TO_SETTLE, noise, target)
    return Accuracy(target, noise, allowed, round_off, cancellation)


def _is_trusted(system: NewtonSystem, direction: Direction) -> Array:
    """A regularised model understates the reduction, until perturbations find no way down."""
    trust, added = system.state.trust, system.factorisation.primal_regularization
    doubtful = (added > negligible_regularization(added)) | system.here.is_flat
    is_probed = (trust.perturbations >= _MOST_PERTURBATIONS) & (trust.damping == 0)
    return ~direction.perturbing & (~doubtful | is_probed)


def predict(
    system: NewtonSystem, direction: Direction, goal: Goal, asked: Tolerances
) -> Prediction:
    geometry, penalty = system.here.geometry, next_penalty_parameter(system, direction, goal)
    descent = penalty * (system.violation - tree.norm(direction.residual, 1.0)) - direction.slope
    # A bound whose multiplier would turn negative hides a reduction behind the barrier's curvature.
    pulls = jnp.maximum(-system.duals - direction.dual_moves, 0) * _lengths(system)
    products = system.duals * system.gaps
    if asked.smoothing is not None:
        central = jnp.where(geometry.exists, goal.smoothing / geometry.count, 0)
        products = (products - central) ** 2 / tree.nonzero(products + central)
    reduction = jnp.maximum(jnp.abs(descent), direction.bend) + tree.total(pulls)
    is_trusted = _is_trusted(system, direction)
    return Prediction(penalty, descent, reduction, tree.total(products), is_trusted)


def _lengths(system: NewtonSystem) -> Array:
    return system.here.geometry.lengths(system.here.x_scales, system.state.scaling.scales)


def closing_gaps(system: NewtonSystem, direction: Direction, goal: Goal) -> Array:
    """Those that would be zero without the barrier."""
    lengths = _lengths(system)
    closes = system.gaps + direction.gap_moves <= 10 * precision(lengths) * lengths
    is_pressed = system.duals * lengths**2 > system.gaps * system.here.stiffness
    return closes & is_pressed & (goal.smoothing == 0)


def check(
    system: NewtonSystem, prediction: Prediction, accuracy: Accuracy, tolerance: Array, goal: Goal
) -> Convergence:
    here, penalty, left = system.here, prediction.penalty_parameter, prediction.left
    settled = prediction.is_trusted & (left <= accuracy.allowed)
    dominant = penalty >= dominance(left) * here.greatest_force
    dominant |= jnp.logical_not(goal.has_objective)
    is_least = left <= penalty * system.violation / dominance(left)
    is_least &= prediction.is_trusted & dominant
    feasible = is_feasible(here.geometry, here.slopes.values, tolerance)
    converged = goal.final & feasible & (settled | is_least)
    return Convergence(tolerance, feasible, settled, converged, dominant, is_least & ~feasible)


def review(
    system: NewtonSystem,
    convergence: Convergence,
    left: Array,
    goal: Goal,
    fell: Array,
    pushed: Array,
) -> tuple[Progress, Array]:
    """The progress and the verdict, after a step in which the merit `fell`, or that `pushed` x off
    a saddle."""
    last = system.state.progress
    nearly_feasible = system.violation <= tree.eps(left) ** 0.5
    progressed = fell | pushed | (left < last.least_reduction / 2)
    idle = jnp.where(progressed, 0, last.idle + 1)
    stuck = convergence.locally_infeasible | (idle >= MOST_IDLE_STEPS)
    # Infeasible problems with kinks would only crawl, since the scaling follows the objective.
    stuck |= convergence.dominant & ~nearly_feasible & goal.may_give_way
    is_near = convergence.feasible | (nearly_feasible & ~convergence.locally_infeasible)
    failure = jnp.where(is_near, Status.STALLED, Status.INFEASIBLE)
    verdict = first_of((convergence.converged, Status.CONVERGED), (stuck, failure))
    least_reduction = jnp.where(fell, left, jnp.minimum(last.least_reduction, left))
    return Progress(least_reduction, jnp.where(stuck, 0, idle)), verdict
