"""Which local step suits a problem. Only shapes and structure decide, never values."""

from typing import Any

import jax
import jax.numpy as jnp

from epsmd_jax._src.domains import chart_of
from epsmd_jax._src.linear.choice import choose_algebra
from epsmd_jax._src.methods.barrier.step import InteriorStep, on_chart
from epsmd_jax._src.methods.local_step import LocalStep
from epsmd_jax._src.methods.projected.penalty_rule import is_combinatorial
from epsmd_jax._src.methods.projected.step import ProjectedStep
from epsmd_jax._src.sampling.approximation import Approximation, Evaluate
from epsmd_jax._src.sampling.schedule import Schedule, Source
from epsmd_jax._src.support import tree
from epsmd_jax._src.tracing import jaxprs, kinks
from epsmd_jax._src.verdict.tolerances import Tolerances


def _on_one_draw(schedule: Schedule) -> Evaluate:
    model, key, zero = schedule.model, jax.random.key(0), jnp.int32(0)
    sample = tree.zeros_of(lambda: model.draw(key)) if model.sampled else {}
    return Approximation(schedule, Source(key, None, None), zero, zero).on(sample)


def count_sites(schedule: Schedule) -> int:
    model = schedule.model
    if not kinks.SUSPECTS & model.primitives:
        return 0
    return jax.eval_shape(
        lambda: kinks.smoothed(_on_one_draw(schedule), model.example, None).spreads
    ).size


def choose_step(
    schedule: Schedule, num_sites: int, tolerances: Tolerances, method: Any
) -> LocalStep:
    model, x = schedule.model, schedule.model.example
    evaluate, chart = _on_one_draw(schedule), chart_of(model.domain, x)
    projected = ProjectedStep(model, tolerances, method)
    if chart is None or method.matrix_free or method.step_size is not None:
        return projected
    # Rounding each entry to one of its roots takes many cheap steps under a slowly rising penalty.
    if is_combinatorial(model.layout, x) and jaxprs.is_entrywise(
        lambda z: model.call("eq", z, model.draw_expectations(jax.random.key(0))), x
    ):
        return projected

    def rounded(z: Any) -> Any:
        return kinks.smoothed(evaluate, z, None).value

    functions = on_chart(chart, rounded if num_sites else evaluate)
    algebra = choose_algebra(
        functions, chart.typical, model.has_forward_mode, force=method.matrix_free is False
    )
    return (
        projected
        if algebra is None
        else InteriorStep(model, tolerances, chart, algebra, num_sites > 0)
    )
