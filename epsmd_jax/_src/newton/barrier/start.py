"""How a run begins, and how it backs away from a point that has no derivative."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.status import blame, first_of
from epsmd_jax._src.newton.barrier import variable_scaling
from epsmd_jax._src.newton.barrier.direction import NewtonSystem
from epsmd_jax._src.newton.barrier.geometry import Geometry
from epsmd_jax._src.newton.barrier.local_model import LocalModel
from epsmd_jax._src.newton.barrier.state import BarrierState, Iterate, Scaling, Trust
from epsmd_jax._src.newton.barrier.stopping import MOST_IDLE_STEPS
from epsmd_jax._src.support import Scalar, tree

# The first gaps, as shares of their lengths, and the first barrier, as a share of the force. A run
# that goes on from an answer starts far closer to the bounds.
_FIRST_GAP = 0.03
_FIRST_BARRIER = 0.05
RESTART_DISTANCE = 1e-3
# Of a warm start's residual: the most, and the share that is believed.
_USELESS, _TRUSTED = 1.0, 0.1
_NO_GAP = 1e-6
_FIRST_ELASTICITY = 0.01
_FIRST_DAMPING = 0.1
_PERTURBATION = 1e-4


def warmed(
    geometry: Geometry,
    state: BarrierState,
    earlier: BarrierState,
    point: Array,
    values: Array,
    gradient: Array,
) -> BarrierState:
    """With an earlier run's multipliers. `gradient` is the Lagrangian's, at the first point.

    The residual of the KKT conditions says how far inside the bounds to begin.
    """
    scaling, (_, multipliers, slacks, bound_duals) = earlier.scaling, earlier.iterate
    duals = geometry.duals(bound_duals, multipliers)
    forces = jnp.abs(gradient - geometry.on_entries(duals, signed=True)) * ~geometry.pinned
    gaps = geometry.gaps(point, jnp.maximum(-values, 0))
    old = geometry.gaps(earlier.iterate.point, slacks)
    effect = tree.total(forces * scaling.x_scales) + tree.total(duals * jnp.abs(gaps - old))
    violations = jnp.where(geometry.is_eq, values, jnp.maximum(values, 0)) / scaling.scales
    residual = jnp.maximum(effect / scaling.first_scale, tree.max_abs(violations))
    distance = jnp.maximum(_TRUSTED * residual, tree.eps(point) ** 0.5)
    return state._replace(
        distance=jnp.where(earlier.started & (residual < _USELESS), distance, 1),
        iterate=earlier.iterate._replace(point=point),
        scaling=scaling,
    )


def cold(state: BarrierState, earlier: BarrierState, point: Array, slopes: Array) -> BarrierState:
    """For when an earlier run's multipliers are useless. Its scales are needed only if it left
    an entry all but zero.

    Unless `point` is that run's answer, they may be in other units. So they shrink until they have
    no more effect on the functions, by their `slopes`, than the point itself has.
    """
    old, vanishing = earlier.scaling.x_scales, variable_scaling.vanishing
    is_needed = earlier.started & jnp.any(vanishing(point, old) & (point != 0))
    share = tree.vdot(slopes, jnp.minimum(jnp.abs(point), old)) / tree.vdot(slopes, old)
    is_answer = jnp.all(vanishing(point - earlier.iterate.point, old))
    kept = jnp.where(is_answer, 1, tree.finite_or_zero(share)) * old
    x_scales = jnp.where(is_needed, variable_scaling.renewed(kept, point), state.scaling.x_scales)
    return state._replace(scaling=state.scaling._replace(x_scales=x_scales))


def _closeness(state: BarrierState) -> Array:
    return jnp.where(state.scaling.first_scale > 0, state.distance, 1)


def enter(geometry: Geometry, state: BarrierState) -> tuple[Array, Array]:
    """A point strictly inside the domain, wherever there is a length to measure that by."""
    point, scaling = geometry.chart.from_x(state.x), state.scaling
    x_scales = jnp.maximum(variable_scaling.known(geometry, point), scaling.x_scales)
    share = _FIRST_GAP * _closeness(state)
    gaps = share * geometry.lengths(x_scales, jnp.ones_like(scaling.scales))
    return geometry.confine(point, gaps), x_scales


def begin(here: LocalModel, state: BarrierState, smoothing: Scalar) -> BarrierState:
    """Sets the scaling, the slacks and the multipliers, from the first derivatives."""
    geometry, warm, last = here.geometry, state.scaling.first_scale > 0, state.iterate
    x_scales = jnp.where(warm, here.x_scales, variable_scaling.completed(here))
    here = dataclasses.replace(here, x_scales=x_scales)
    closeness, scales = _closeness(state), tree.nonzero(here.constraint_norms)
    least_slacks = _FIRST_GAP * closeness * scales * geometry.is_elastic
    slacks = jnp.where(geometry.is_eq, 0, jnp.maximum(-here.slopes.values, least_slacks))
    barrier = jnp.maximum(_FIRST_BARRIER * closeness**2 * here.force, smoothing) / geometry.count
    central = jnp.where(geometry.exists, barrier / geometry.gaps(here.point, slacks), 0)
    duals = jnp.maximum(central, geometry.duals(last.bound_duals, last.multipliers))
    bound_duals, multipliers = geometry.split(duals)
    multipliers = jnp.where(geometry.is_eq, last.multipliers, multipliers)
    perturbed = here.point + _PERTURBATION * x_scales * tree.scatter(x_scales, state.progress.idle)
    return state._replace(
        started=jnp.asarray(True),
        iterate=Iterate(here.point, multipliers, slacks, bound_duals),
        previous=geometry.confine(perturbed, jnp.zeros_like(duals)),
        scaling=Scaling(x_scales, scales, jnp.where(warm, state.scaling.first_scale, here.scale)),
        barrier=barrier,
        trust=Trust(
            _FIRST_ELASTICITY * closeness,
            _FIRST_DAMPING * closeness,
            state.trust.last_regularization,
            jnp.ones_like(barrier),
            jnp.int32(0),
        ),
        progress=state.progress._replace(least_reduction=jnp.full_like(barrier, jnp.inf)),
        penalty_parameter=here.force / x_scales.size**0.5,
    )


def retreat(system: NewtonSystem, before: BarrierState) -> tuple[Array, BarrierState, Array]:
    """Whether the step stands; and if not, the state and the verdict in its place.

    A first point on a bound, or one whose kinks have no widths yet, only served to find scales.
    """
    here, state, geometry = system.here, system.state, system.here.geometry
    objective, values, idle = here.slopes.objective, here.slopes.values, before.progress.idle
    sound = tree.all_finite((objective, here.slopes.gradient, here.scale, here.constraint_norms))
    fresh = ~before.started
    room = system.gaps / geometry.lengths(state.scaling.x_scales, state.scaling.scales)
    on_bound = jnp.any(geometry.exists & (room <= _NO_GAP))
    waiting = fresh & (on_bound | system.has_kinks) & (before.scaling.x_scales[0] == 0)
    stays = (fresh & (idle > 0)) | (waiting & sound & ~on_bound)
    retreated = before._replace(
        x=tree.where(stays, before.x, geometry.chart.to_x(state.previous)),
        iterate=before.iterate._replace(point=state.previous),
        previous=state.previous,
        scaling=before.scaling._replace(x_scales=state.scaling.x_scales),
        trust=before.trust._replace(damping=10 * state.trust.damping + _FIRST_DAMPING),
        progress=before.progress._replace(idle=idle + ~waiting),
    )
    undefined_start = fresh & ~tree.all_finite((objective, values))
    failed = ~sound & ~waiting & ((idle >= MOST_IDLE_STEPS) | undefined_start)
    rows = geometry.num_constraints
    fault = blame(objective, values[:rows], int(geometry.is_eq[:rows].sum()), sound)
    return sound & ~waiting, tree.where(failed, before, retreated), first_of((failed, fault))
