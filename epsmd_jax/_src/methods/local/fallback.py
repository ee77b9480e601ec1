"""A second attempt for many dense equalities, as a physics-informed network has.

Such rows are nearly dependent, and can be met only to some accuracy. Their multipliers are then
enormous, and steps that respect them inflate the weights. Least-change steps from the start do not.
"""

import jax.numpy as jnp

from epsmd_jax._src.methods.local.certify import Certifier
from epsmd_jax._src.methods.local.kkt import Certificate
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.support import jaxprs, tree
from epsmd_jax._src.support.staging import when_any

_FEWEST_EQUALITIES, _FEWEST_VARIABLES = 17, 100
_STEPS = 400
# Rows whose violation has fallen to this share of the start's are inexact, and not in conflict.
_NEARLY_MET = 1e-2


def applies_to(model: Model) -> bool:
    return (
        model.layout.num_eq >= _FEWEST_EQUALITIES
        and tree.size(model.example) >= _FEWEST_VARIABLES
        and not (model.has_sampled_constraints or model.expectations or model.per_row)
        and not jaxprs.is_entrywise(lambda z: model.call("eq", z, {}), model.example)
    )


def or_restored_start(certifier: Certifier, found: Certificate) -> Certificate:
    """`found` if feasible. Otherwise the restored start, unless that is clearly more violated."""
    model, layout = certifier.model, certifier.model.layout
    start, violation = (
        model.domain._enter(model.example),
        tree.max_abs(layout.clip(found.constraints)),
    )
    found = found._replace(
        inexact=jnp.asarray(False), suboptimality=jnp.asarray(found.suboptimality, model.dtype)
    )

    def second_attempt() -> Certificate:
        point = certifier.restore(start, _STEPS)
        objective, reached = model.objective(point.x, {}), tree.max_abs(layout.clip(point.values))
        other = found.at(point.x, objective, point.values)._replace(
            feasibility_tolerance=point.tolerance
        )
        # Up to a point, a lower objective makes up for a higher violation.
        excused = jnp.where(objective < found.objective, 10, 1)
        first = tree.max_abs(layout.clip(model.constraints(start, {})))
        kept = tree.where(reached < excused * violation, other, found)
        return kept._replace(inexact=jnp.minimum(reached, violation) <= _NEARLY_MET * first)

    return when_any(jnp.any(found.violated(layout)), second_attempt, found)
