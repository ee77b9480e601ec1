"""What the barrier step tells the default method, in the terms of x."""

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.linear.algebra import Slopes
from epsmd_jax._src.methods.barrier.search import LineSearch
from epsmd_jax._src.methods.barrier.state import BarrierState
from epsmd_jax._src.methods.barrier.stopping import active_multipliers
from epsmd_jax._src.methods.local_step import Facts, Goal, Report
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict.point import Point

_GRADIENT_SLACK = 30.0


def report(
    search: LineSearch,
    measured: Slopes,
    reached: BarrierState,
    stands: Array,
    domain: Domain,
    goal: Goal,
) -> Report:
    """Its verdict, noise and `struggling` are for the caller to fill in."""
    here, outlook = search.system.here, search.outlook
    chart, rows, point = here.geometry.chart, here.geometry.num_rows, reached.iterate.point
    multipliers = jnp.where(
        goal.smoothing > 0, reached.iterate.multipliers, active_multipliers(here.geometry, reached)
    )
    facts = Facts(
        multipliers=multipliers[:rows],
        feasibility_tolerance=outlook.tolerance[:rows],
        sizes=chart.to_lengths(point, jnp.maximum(reached.units.sizes, jnp.abs(point))),
        accuracy=tree.finite_or_zero(outlook.allowed) + goal.smoothing,
        gradient_limit=when_any(
            outlook.converged,
            lambda: _gradient_limit(search, reached, domain, goal),
            tree.zeros_like(reached.x),
        ),
    )
    return Report(
        verdict=jnp.int32(0),
        point=Point(
            chart.to_x(here.point),
            measured.objective,
            measured.values[:rows],
            facts.feasibility_tolerance,
        ),
        settled=stands & outlook.settled,
        gain=jnp.where(stands, _undamped(search) * outlook.gain + outlook.gap, jnp.inf),
        value=here.value + jnp.abs(here.slopes.objective),
        noise=jnp.zeros_like(outlook.gain),
        struggling=~stands,
        facts=facts,
    )


def _undamped(search: LineSearch) -> Array:
    """How much more a step might gain if no damping had shortened it, up to a large move."""
    system, direction = search.system, search.direction
    damped = system.state.trust.damping * tree.vdot(system.metric, direction.move**2)
    return 1 / jnp.clip(jnp.fmax(1 - damped / direction.bend, search.length), tree.eps(damped), 1)


def _gradient_limit(
    search: LineSearch, reached: BarrierState, domain: Domain, goal: Goal
) -> tree.PyTree:
    """The slope over the move that costs the gain allowed, with room for rounding."""
    system, outlook, here = search.system, search.outlook, search.system.here
    gain = outlook.gain + outlook.gap + outlook.allowed + goal.smoothing
    forces = here.algebra.transpose(
        jnp.abs(here.slopes.jacobian), jnp.abs(reached.iterate.multipliers)
    )
    limit = (
        jnp.sqrt(gain) * jnp.sqrt(here.curvature + system.metric) + tree.eps(gain) ** 0.75 * forces
    )
    lengths = here.geometry.chart.to_lengths(here.point, gain / limit)
    # A projection mixes the entries of a set that couples them.
    lengths = domain._admissible(lengths)
    # Given a bare quotient of a quotient, XLA forms `gain * limit`, which can underflow.
    return jax.tree.map(lambda length: _GRADIENT_SLACK * gain / tree.nonzero(length), lengths)
