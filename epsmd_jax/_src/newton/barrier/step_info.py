"""What the barrier step tells the default method, in the terms of x."""

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.linear.kkt_solver import Slopes
from epsmd_jax._src.newton.barrier.search import LineSearch
from epsmd_jax._src.newton.barrier.state import BarrierState
from epsmd_jax._src.newton.barrier.stopping import active_multipliers
from epsmd_jax._src.newton.local_step import Goal, PointInfo, StepInfo
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict.point import Point

_GRADIENT_SLACK = 30.0


def of(
    search: LineSearch,
    measured: Slopes,
    reached: BarrierState,
    stands: Array,
    domain: Domain,
    goal: Goal,
) -> StepInfo:
    """Its verdict, noise and `struggling` are for the caller to fill in."""
    here, convergence = search.system.here, search.convergence
    chart, rows, point = here.geometry.chart, here.geometry.num_constraints, reached.iterate.point
    multipliers = jnp.where(
        goal.smoothing > 0, reached.iterate.multipliers, active_multipliers(here.geometry, reached)
    )
    point_info = PointInfo(
        multipliers=multipliers[:rows],
        feasibility_tolerance=convergence.tolerance[:rows],
        x_scales=chart.to_lengths(point, jnp.maximum(reached.scaling.x_scales, jnp.abs(point))),
        accuracy=tree.finite_or_zero(search.accuracy.allowed) + goal.smoothing,
        gradient_limit=when_any(
            convergence.converged,
            lambda: _gradient_limit(search, reached, domain, goal),
            tree.zeros_like(reached.x),
        ),
    )
    return StepInfo(
        verdict=jnp.int32(0),
        point=Point(
            chart.to_x(here.point),
            measured.objective,
            measured.values[:rows],
            point_info.feasibility_tolerance,
        ),
        settled=stands & convergence.settled,
        reduction=jnp.where(
            stands, _undamped(search) * search.prediction.reduction + search.prediction.gap, jnp.inf
        ),
        value=here.value + jnp.abs(here.slopes.objective),
        noise=jnp.zeros_like(search.prediction.reduction),
        struggling=~stands,
        point_info=point_info,
    )


def _undamped(search: LineSearch) -> Array:
    """How much more a step might gain if no damping had shortened it, up to a large move."""
    system, direction = search.system, search.direction
    damped = system.state.trust.damping * tree.vdot(system.metric, direction.move**2)
    return 1 / jnp.clip(jnp.fmax(1 - damped / direction.bend, search.length), tree.eps(damped), 1)


def _gradient_limit(
    search: LineSearch, reached: BarrierState, domain: Domain, goal: Goal
) -> tree.PyTree:
    """The slope over the move that costs the reduction allowed, with room for round-off."""
    system, here = search.system, search.system.here
    reduction = search.prediction.left + search.accuracy.allowed + goal.smoothing
    forces = here.kkt_solver.transpose(
        jnp.abs(here.slopes.jacobian), jnp.abs(reached.iterate.multipliers)
    )
    limit = (
        jnp.sqrt(reduction) * jnp.sqrt(here.curvature + system.metric)
        + tree.eps(reduction) ** 0.75 * forces
    )
    lengths = here.geometry.chart.to_lengths(here.point, reduction / limit)
    # A projection mixes the entries of a set that couples them.
    lengths = domain._admissible(lengths)
    # Given a bare quotient of a quotient, XLA forms `reduction * limit`, which can underflow.
    return jax.tree.map(lambda length: _GRADIENT_SLACK * reduction / tree.nonzero(length), lengths)
