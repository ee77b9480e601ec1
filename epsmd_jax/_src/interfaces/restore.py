"""The public `restore`."""

from typing import Any

from jax import Array

from epsmd_jax._src.feasibility.restoration import MOST_STEPS
from epsmd_jax._src.problem.problem import Problem, constraint_key
from epsmd_jax._src.problem.stream import Stream
from epsmd_jax._src.run.restoring import in_memory
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.streams import passes
from epsmd_jax._src.support import PyTree, Scalar, checks
from epsmd_jax._src.verdict.tolerances import Tolerances


def restore(
    problem: Problem,
    x: PyTree,
    *,
    args: Any = (),
    key: Array | None = None,
    model_state: PyTree = None,
    max_steps: int = MOST_STEPS,
    feasibility_tol: Scalar | None = None,
    confidence: Scalar | None = None,
    num_samples: int = 2048,
) -> Result:
    """A point near `x` that satisfies the constraints, on all the data.

    It repeats the prox-linear step without the objective. A feasible `x` is left where it is. In
    the result, `success` means feasible; the multipliers and `stationarity` are NaN, since
    optimality is not examined. The arguments are those of `solve`; `key` is needed only if a
    constraint is an `Expectation`. With `confidence`, pass rows that `x` was not trained on.

    >>> problem = ep.Problem(lambda x: x[0], eq=lambda x: x @ x - 25)
    >>> print(ep.restore(problem, jnp.array([6.0, 8.0])).x.round(4))
    [3. 4.]
    """
    key, x = constraint_key(problem, key), checks.as_point(x)
    max_steps = checks.require_count("max_steps", max_steps, 0)
    tolerances = Tolerances(feasibility_tol, None, num_samples, None, confidence)
    if isinstance(args, Stream):
        dataset = passes.dataset_of(args, problem, x, tolerances)
        return passes.restore(
            passes.Passes(problem, dataset, tolerances, model_state), x, max_steps
        )
    return in_memory(problem, x, checks.as_args(args), max_steps, tolerances, key, model_state)
