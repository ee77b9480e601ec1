"""Least-change steps for many dense equalities, as a physics-informed network has.

Such constraints are nearly dependent, and can be met only to some accuracy. Their multipliers are
then enormous, and steps that respect them inflate the weights. Least-change steps from the start do
not.
"""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.feasibility.certify import Certifier
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.tolerances import Tolerances

_FEWEST_EQUALITIES, _FEWEST_VARIABLES = 17, 100
_STEPS = 400
# Constraints whose violation has fallen to this share of the start's are inexact, and not in
# conflict.
_NEARLY_MET = 1e-2


def applies_to(model: Model) -> bool:
    return (
        model.layout.num_eq >= _FEWEST_EQUALITIES
        and tree.size(model.example) >= _FEWEST_VARIABLES
        and not (model.has_sampled_constraints or model.expectations or model.per_row)
        and not jaxprs.is_entrywise(lambda z: model.call("eq", z, {}), model.example)
    )


def closest_fit(model: Model, x: PyTree, key: Array) -> tuple[PyTree, Array]:
    """Where least-change steps from x end, and whether the constraints are then nearly but not
    quite met.

    If so, and they outnumber the variables, no freedom is left for the objective to use.
    """
    point = Certifier(model, Tolerances(), key).restore(x, _STEPS)
    excess = jnp.abs(model.layout.clip(point.values))
    return point.x, jnp.any(excess > point.tolerance) & _is_nearly_met(model, x, jnp.max(excess))


def _is_nearly_met(model: Model, start: PyTree, violation: Array) -> Array:
    return violation <= _NEARLY_MET * tree.max_abs(model.layout.clip(model.constraints(start, {})))


def or_restored_start(
    certifier: Certifier, found: Candidate, wanted: Array | bool = True
) -> Candidate:
    """`found` if feasible. Otherwise the restored start, unless that is clearly more violated."""
    model, layout = certifier.model, certifier.model.layout
    start, violation = model.domain._enter(model.example), found.point.violation(layout)

    def second_attempt() -> tuple[Point, Array]:
        point = certifier.restore(start, _STEPS)
        other = Point(point.x, model.objective(point.x, {}), point.values, point.tolerance)
        return other, _is_nearly_met(model, start, jnp.minimum(other.violation(layout), violation))

    needed = wanted & ~found.point.is_feasible(layout)
    other, inexact = when_any(needed, second_attempt, (found.point, jnp.asarray(False)))
    # Up to a point, a lower objective makes up for a higher violation.
    excused = jnp.where(other.objective < found.point.objective, 10, 1)
    taken, shown = needed & (other.violation(layout) < excused * violation), found.optimality
    return found._replace(
        point=tree.where(taken, other, found.point),
        optimality=shown and shown._replace(error=jnp.where(taken, jnp.inf, shown.error)),
        inexact=inexact,
    )
