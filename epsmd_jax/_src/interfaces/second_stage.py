"""A `solve` inside another problem's functions.

Its value has kinks wherever its active set changes, and on the barrier's path it has none (Zhao,
2001). So it is one more site for the outer run to smooth, and its width is its `smoothing`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from epsmd_jax._src.backends import user_code
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.run.driver import Plan, Setup
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.support import PyTree, tree


def is_within_a_problem() -> bool:
    return user_code.listener.get(None) is not None


def solve(run: Callable[..., Result], setup: Setup, plan: Plan, x0: PyTree, *others: Any) -> Result:
    asked = setup.tolerances
    if asked.smoothing is not None:
        result = run(setup, plan, x0, *others)
    else:
        gap = _stage_width(jnp.zeros((), tree.dtype(x0)))
        asked = asked._replace(smoothing=gap, is_second_stage=True)
        result = run(setup._replace(tolerances=asked), plan, x0, *others)
        names = "objective", "x", "eq_multipliers", "ineq_multipliers"
        marked = _stage_answer(*(getattr(result, name) for name in names))
        result = result._replace(**dict(zip(names, marked, strict=True)))
    # The least value over an empty set. The outer run must not take it for a bargain.
    is_empty = result.status == Status.INFEASIBLE
    return result._replace(objective=jnp.where(is_empty, jnp.inf, result.objective))


# These two are compiled apart, so that they show by name in a jaxpr.
@jax.jit
def _stage_width(zero: jax.Array) -> jax.Array:
    return zero + 0


@jax.jit
def _stage_answer(*parts: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf + 0, parts)
