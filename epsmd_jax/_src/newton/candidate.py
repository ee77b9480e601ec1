"""What the default method says of its answer, measured anew on the functions as they are."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain, Reals
from epsmd_jax._src.newton.approximation.sample_average import Approximation, Evaluate
from epsmd_jax._src.newton.state import RefinementState
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.holdout import Evidence, Holdout
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.verdict import kkt
from epsmd_jax._src.verdict.judge import Candidate, Optimality
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.tolerances import Tolerances

# Of the objective's terms: at the least, and over the root of the number of draws.
_KERNEL_ACCURACY, _STAIRCASE = 1e-3, 0.2


def is_tightened(model: Model, asked: Tolerances) -> bool:
    """Margins and surrogates give up some of the objective on purpose."""
    return model.has_counts or asked.confidence is not None


def evidence_at(problem: Approximation, x: PyTree, asked: Tolerances) -> Evidence:
    """Without a `confidence`, the true constraints are their own bounds."""
    _, values = problem.true.mean(lambda f: f(x))
    if asked.confidence is None:
        return Evidence(values, values, 0 * values, 0 * values, jnp.int32(0))
    holdout = Holdout(problem.schedule.model, asked.confidence, problem.source.key, asked.draws)
    return holdout.evidence(x, values)


def _off_zero_bounds(domain: Domain, x: PyTree) -> PyTree:
    """On a bound of zero a slope may exist only as a limit, as that of `xlogy(0, x)` does."""
    if isinstance(domain, Reals) or not domain._is_separable:
        return x
    trace = tree.tiny(x) ** 0.5
    sides = (domain.project(jax.tree.map(lambda a, t=t: a + t, x)) for t in (trace, -trace))
    return jax.tree.map(lambda a, up, down: jnp.where(a == 0, up + down, a), x, *sides)


def candidate_at(
    x: PyTree, state: RefinementState, problem: Approximation, asked: Tolerances
) -> Candidate:
    schedule, model, point_info = problem.schedule, problem.schedule.model, state.point_info
    draws, tolerance = schedule.draws_at(problem.stage), point_info.feasibility_tolerance
    if schedule.ends_on_all_rows:
        problem = dataclasses.replace(problem, schedule=dataclasses.replace(schedule, blocks=()))
    if asked.feasibility is not None:
        tolerance = jnp.full_like(tolerance, asked.feasibility)

    inside = _off_zero_bounds(model.domain, x)

    def measure(evaluate: Evaluate) -> tuple[Array, Array, PyTree]:
        (objective, values), pullback = jax.vjp(evaluate, inside)
        return objective, values, pullback((jnp.ones_like(objective), point_info.multipliers))[0]

    def truth(z: PyTree) -> tuple[Array, Array]:
        return problem.true.mean(lambda f: f(z))

    objective, values, gradient = problem.mean(measure)
    tightened = is_tightened(model, asked)
    is_true = not (state.kink_continuation or tightened) and (model.is_smooth or inside is x)
    found = (objective, values) if is_true else truth(x)
    point = Point(x, *found, tolerance)
    forgone = kkt.forgone(point_info.multipliers, values, tolerance, model.layout)
    x_scales = tree.where(
        tree.max_abs(point_info.x_scales) > 0, point_info.x_scales, model.domain._x_scales(x)
    )
    shown = Optimality(gradient, point_info.gradient_limit, x_scales, forgone, point_info.accuracy)
    left = state.suboptimality + (0 if asked.smoothing is None else asked.smoothing)
    candidate = Candidate(point, point_info.multipliers, shown, left, draws)
    if not tightened:
        errors = jnp.append(found[0] - objective, point_info.multipliers * (found[1] - values))
        error = forgone + tree.total(jnp.abs(errors))
        accuracy, incumbent = shown.accuracy, state.restoration.best
        if (kinks := state.kink_continuation) is not None:
            # A kernel differs from the sample's staircase on purpose, by about this much.
            steps = _STAIRCASE / jnp.sqrt(jnp.where(draws > 0, draws, jnp.inf).astype(model.dtype))
            share = jnp.maximum(_KERNEL_ACCURACY, steps if model.expectations else 0)
            rough = jnp.abs(errors[0]), share * kinks.value, Point.none(x, model.layout)
            error, accuracy, incumbent = tree.where(
                kinks.has_kernel, rough, (error, accuracy, incumbent)
            )
        shown = shown._replace(
            error=error, accuracy=accuracy, evaluate=None if model.is_smooth else truth
        )
        return candidate._replace(optimality=shown, incumbent=incumbent)
    if asked.confidence is None or state.back_off is None:
        return candidate
    evidence = evidence_at(problem, x, asked)
    shortage = evidence.shortage(state.back_off.room, tolerance, model.layout.is_eq)
    return candidate._replace(shortage=shortage, draws=draws * (1 + ("ineq" in model.expectations)))
