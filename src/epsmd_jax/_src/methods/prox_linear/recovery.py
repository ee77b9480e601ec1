"""What a sampled run does about NaN."""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src import status, tree
from epsmd_jax._src.methods.base import MOST_FAILURES
from epsmd_jax._src.model import Model, Sample
from epsmd_jax._src.staging import when_any
from epsmd_jax._src.status import Status
from epsmd_jax._src.tree import PyTree


def diagnose(
    model: Model, fault: Array, failures: Array, previous: PyTree, sample: Sample
) -> tuple[Array, Array, Array]:
    """Whether to retreat to `previous`, the count of failures in a row, and the verdict.

    If the sample fails at the previous point too, it is at fault and not the step: it is skipped.
    """
    failed = fault != Status.RUNNING

    def was_finite() -> Array:
        objective, constraints = model.evaluate(previous, sample)
        return tree.all_finite(
            objective if model.has_sampled_constraints else (objective, constraints)
        )

    retreat = when_any(failed, was_finite, jnp.asarray(False))
    failures = jnp.where(failed, failures + 1, 0)
    return retreat, failures, status.first_of((failures >= MOST_FAILURES, fault))
