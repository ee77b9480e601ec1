"""`restore`, on arrays in memory."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends.in_xla.whole_run import as_whole_run
from epsmd_jax._src.backends.programs import program
from epsmd_jax._src.core.status import Status, first_of
from epsmd_jax._src.feasibility.certify import Certifier
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.run.derivatives import with_derivatives
from epsmd_jax._src.run.result import Result, judged
from epsmd_jax._src.sampling.holdout import for_fitting
from epsmd_jax._src.support import PyTree, checks, tree
from epsmd_jax._src.support.staging import is_plain
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.tolerances import Tolerances


def in_memory(
    problem: Problem,
    x: PyTree,
    args: tuple[Any, ...],
    max_steps: int,
    tolerances: Tolerances,
    key: Array | None = None,
    model_state: PyTree = None,
) -> Result:
    with jax.debug_nans(False):  # The figures that it does not examine are NaN by design.
        key = jax.random.key(0) if key is None else key
        return _restore(problem, x, args, key, max_steps, tolerances, model_state, is_plain())


@program(few_steps=True)
def _restore(
    problem: Problem,
    x: PyTree,
    args: tuple[Any, ...],
    key: Array,
    max_steps: Array,
    tolerances: Tolerances,
    model_state: PyTree,
    is_plain: bool,
) -> Result:
    model = for_fitting(Model(problem, args, x, state=model_state), tolerances.confidence)

    def run() -> Result:
        certifier = Certifier(model, tolerances, key)
        start = model.domain._lift(model.domain.project(x))
        valid = checks.all_hold([*model.domain._requirements(), *tolerances.requirements()])
        with jax.default_matmul_precision("highest"):
            point = certifier.restore(tree.where(valid, start, x), jnp.where(valid, max_steps, 0))
            objective = certifier.population.objective(point.x)
        found = Point(point.x, objective, point.values, point.tolerance)
        unknown = jnp.full_like(point.values, jnp.nan)
        candidate = Candidate(found, unknown, None, stuck=point.stuck, shortage=point.shortage)
        ending = first_of((~valid | ~tree.all_finite(x), Status.INVALID_INPUT))
        result = judged(model, candidate, key, ending, Status.OUT_OF_STEPS)
        return result._replace(steps=point.steps)

    return run() if is_plain else with_derivatives(lambda: as_whole_run(run))
