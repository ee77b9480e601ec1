"""What a sampled run does about NaN."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core import status
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.run.stepper import MOST_FAILURES
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import when_any


def settle(
    model: Model, sample: Sample, fault: Array, state: Any, stepped: Any, retreated: Any
) -> tuple[Any, Array]:
    """The next state and the verdict: `stepped` if there is no `fault`, or else `retreated`.

    If the sample fails at the previous point too, it is at fault and not the step: it is skipped.
    """
    failed = fault != Status.RUNNING

    def was_finite() -> Array:
        objective, constraints = model.evaluate(state.previous, sample)
        return tree.all_finite(
            objective if model.has_sampled_constraints else (objective, constraints)
        )

    kept = tree.where(when_any(failed, was_finite, jnp.asarray(False)), retreated, state)
    failures = jnp.where(failed, state.failures + 1, 0)
    verdict = status.first_of((failures >= MOST_FAILURES, fault))
    return tree.where(failed, kept, stepped)._replace(failures=failures), verdict
