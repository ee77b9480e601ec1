"""The default method on a `Stream`: solves the corrected problem after each pass."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.core.status import Status
from epsmd_jax._src.long_runs import chunks as long_runs
from epsmd_jax._src.problem import layout
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.run.driver import Plan, Setup
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.streams.corrected import Correction, Curvature, measure
from epsmd_jax._src.streams.dataset import BrokenPass, Census
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree

MOST_PASSES = 40
_MOST_CURVED_VARIABLES = 1024
_MOST_CAUTION = 6
_SLOW = 0.25  # Of the last pass's gain.

# `restore` on arrays in memory: `(problem, x, args, max_steps, tolerances, model_state=)`.
Restore = Callable[..., Result]


class _Base(NamedTuple):
    """The best point that a pass has measured."""

    figures: Result
    correction: Correction
    curvature: Curvature | None = None


def cut_short(result: Result, error: BrokenPass) -> Result:
    return result._replace(
        status=jnp.int32(Status.INTERRUPTED), success=jnp.asarray(False), _remark=str(error)
    )


def _multipliers(solved: Result) -> Array:
    both = layout.flatten((solved.eq_multipliers, solved.ineq_multipliers), solved.objective.dtype)
    return tree.finite_or_zero(both)


def _is_worse(new: Result, old: Result, multipliers: Array) -> bool:
    price = 2 * jnp.sum(jnp.abs(multipliers))
    now, then = (r.objective + price * jnp.where(r.feasible, 0, r.violation) for r in (new, old))
    return not now <= then + tree.eps(now) ** 0.5 * jnp.abs(then)


def solve(
    in_memory: Restore,
    problem: Problem,
    setup: Setup,
    plan: Plan,
    census: Census,
    run: long_runs.Run,
) -> Result:
    """Goes on until a solve gains nothing. Curvature is measured only once passes go badly."""
    x, total = run.state.x, plan.marks[-1]
    can_curve = not census.is_in_memory and tree.size(x) <= _MOST_CURVED_VARIABLES

    def measured(x: PyTree) -> _Base:
        correction = measure(problem, census, None, x)
        return _Base(in_memory(setup.problem, x, (correction,), 0, setup.tolerances), correction)

    def solved_at(base: _Base, caution: int) -> Result:
        missing = base.curvature and base.curvature.missing(max(caution, 0))
        extra = None if missing is None else jnp.asarray(missing, tree.dtype(x))
        own = setup._replace(args=(base.correction._replace(curvature=extra),))
        state, _, _ = long_runs.begin(own, plan, x, None, run.state)
        state, history, _, _ = long_runs.advance(own, plan, state, run.history, None, total)
        return long_runs.finish(own, x, state, history, None, np.int32(Status.OUT_OF_STEPS))

    # A caution of −1 leaves the curvature to the rows in memory.
    base, caution, last_reduction, fault = measured(x), -1, np.inf, None
    multipliers = jnp.zeros(base.figures._layout.size, tree.dtype(x))
    for _ in range(MOST_PASSES):
        solved, here = solved_at(base, caution), base.figures
        state, history = solved.state, solved.history
        assert state is not None
        assert history is not None
        reduction = abs(float(here.objective - solved.objective))
        negligible = tree.eps(x) ** 0.7 * jnp.abs(here.objective) + 10 * solved.suboptimality
        settled = solved.success & here.feasible & (reduction <= negligible) & (caution <= 1)
        status = Status(int(solved.status))
        may_retry = can_curve and caution < _MOST_CAUTION and status != Status.INVALID_INPUT
        may_retry &= status == Status.DIVERGING or caution < 1 or bool(solved.success)
        if settled or run.is_interrupted or not (solved.success or may_retry):
            break
        try:
            if solved.success:
                run.reach(state, history, False)
                multipliers, new = _multipliers(solved), measured(state.x)
            if solved.success and not _is_worse(new.figures, here, multipliers):
                is_curved = caution >= 0 or (can_curve and reduction > _SLOW * last_reduction)
                base, caution, last_reduction = (
                    new,
                    max(caution - 1, 0) if is_curved else -1,
                    reduction,
                )
            elif may_retry:
                caution += 1
            else:
                break
            if caution >= 0 and base.curvature is None:
                curvature = Curvature.of(problem, census, base.figures.x, multipliers)
                base = base._replace(curvature=curvature)
        except BrokenPass as error:
            fault = error
            break
    assert state is not None
    assert history is not None
    run.reach(state, history, True)
    status = Status.INTERRUPTED if run.is_interrupted else Status.STALLED
    names = ("x", "objective", "violation", "feasible", "_violated")
    result = solved._replace(
        **{name: getattr(base.figures, name) for name in names},
        status=solved.status if settled or not solved.success else jnp.int32(status),
        success=settled,
        suboptimality=reduction + solved.suboptimality,
        draws=jnp.int32(census.num_rows),
    )
    return result if fault is None else cut_short(result, fault)
