"""When the projected step ends: a point that would pass the judge is probed for a saddle."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.status import Status, first_of
from epsmd_jax._src.domains.moves import unblocked
from epsmd_jax._src.newton.projected.objective import LocalObjective
from epsmd_jax._src.newton.projected.penalty_rule import dominates
from epsmd_jax._src.newton.projected.safeguard import Safeguard
from epsmd_jax._src.support import PyTree, Scalar, tree
from epsmd_jax._src.verdict import kkt

_MOST_PROBES = 4
_MOST_IDLE_STEPS = 60


class Counters(NamedTuple):
    failed_probes: Array
    idle_steps: Array

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.int32(0), jnp.int32(0))

    def probe_radius(self, dtype: jnp.dtype) -> Array:
        return 0.1 * 0.2 ** self.failed_probes.astype(dtype)


def review(
    counters: Counters, *, feasible: Array, probe_failed: Array, concave: Array, progressed: Array
) -> tuple[Counters, Array]:
    """The next counters and the verdict.

    Args:
        counters: Those so far.
        feasible: Whether x is within tolerance.
        probe_failed: Whether x passed a first-order test and the probe found no way down.
        concave: Whether the probe met curvature that a shorter one might use.
        progressed: Whether the merit fell by more than its round-off error.
    """
    failed_probes = jnp.where(probe_failed, counters.failed_probes + 1, 0)
    idle_steps = jnp.where(progressed, 0, counters.idle_steps + 1)
    minimal = probe_failed & (~concave | (failed_probes >= _MOST_PROBES))
    idle = idle_steps >= _MOST_IDLE_STEPS
    restart = minimal | idle
    verdict = first_of(
        (minimal & feasible, Status.CONVERGED),
        (idle & feasible, Status.STALLED),
        (restart, Status.INFEASIBLE),
    )
    return Counters(
        jnp.where(restart, 0, failed_probes), jnp.where(restart, 0, idle_steps)
    ), verdict


def first_order_test(
    safeguard: Safeguard,
    objective: LocalObjective,
    scaled_multipliers: Array,
    requested: Scalar | None,
) -> tuple[PyTree, Array, Array]:
    """The gradient's limit, the multipliers in the user's units, and whether x is a KKT point."""
    domain, here, weights = safeguard.model.domain, safeguard.here, safeguard.weights
    # The endless curvature beside a barrier must not loosen the tolerance.
    over_x_scales = jax.tree.map(
        lambda h, size: jnp.minimum(h, 1e3 * weights.first_force / size),
        objective.curvature.over_x_scales,
        here.x_scales,
    )
    curvature = objective.curvature._replace(over_x_scales=over_x_scales)
    limit = kkt.gradient_limit(here.x_scales, objective.gradient, curvature, kkt.precision(here.x))
    multipliers = jnp.where(objective.force > 0, scaled_multipliers / weights.divisors, 0)
    multipliers = kkt.complementary(
        multipliers, here.values, here.rows.tolerance, here.layout.is_eq
    )
    gradient = tree.add(objective.gradient, here.jacobian.transpose(multipliers))
    stationary = kkt.is_stationary(domain, here.x, gradient, here.x_scales, limit, requested)
    return limit, multipliers, here.feasible & stationary


def is_infeasible_stationary(safeguard: Safeguard, force: Array) -> Array:
    """Whether x is infeasible and stationary for the violation, whatever the objective."""
    domain, here, scales = safeguard.model.domain, safeguard.here, safeguard.weights.divisors
    weights = here.layout.clip(here.values / scales) / tree.nonzero(safeguard.violation)
    metric = domain._admissible(tree.mul(here.x_scales, here.x_scales))
    pull = unblocked(domain, here.x, here.jacobian.transpose(weights / scales), metric)
    flat = tree.max_abs(tree.mul(pull, here.x_scales)) <= 10 * kkt.precision(scales)
    return ~here.feasible & flat & dominates(safeguard.weights, force, 1e4)
