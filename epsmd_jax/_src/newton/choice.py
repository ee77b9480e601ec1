"""Which local step suits a problem. Only shapes and structure decide, never values."""

from typing import Any

import jax
import jax.numpy as jnp

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.domains import chart_of
from epsmd_jax._src.linear.choice import choose_kkt_solver
from epsmd_jax._src.newton.approximation.smoothed import SmoothedProblem
from epsmd_jax._src.newton.barrier.step import BarrierStep, on_chart
from epsmd_jax._src.newton.local_step import LocalStep
from epsmd_jax._src.newton.projected.step import ProjectedStep
from epsmd_jax._src.problem.layout import is_combinatorial
from epsmd_jax._src.sampling.schedule import Schedule
from epsmd_jax._src.smoothing.smooth_functions import Width
from epsmd_jax._src.support import tree
from epsmd_jax._src.verdict.tolerances import Tolerances


def choose_step(
    schedule: Schedule, smoothed: SmoothedProblem, tolerances: Tolerances, method: Any
) -> LocalStep:
    model, x, key = schedule.model, schedule.model.example, jax.random.key(0)
    chart, projected = chart_of(model.domain, x), ProjectedStep(model, tolerances, method)
    if chart is None or method.step_size is not None:
        return projected
    # Rounding each entry to one of its roots takes many cheap steps under a slowly rising penalty.
    if is_combinatorial(model.layout, x) and jaxprs.is_entrywise(
        lambda z: model.call("eq", z, model.draw_expectations(key)), x
    ):
        return projected

    def on_one_draw(z: Any) -> Any:
        sample = tree.zeros_of(lambda: model.draw(key)) if model.sampled else {}
        if not smoothed.size:
            return (smoothed.sharp if model.has_counts else model.evaluate)(z, sample)
        ones = jnp.ones(smoothed.size, model.dtype)
        return smoothed.soft(z, sample, Width(ones, ones))

    functions = on_chart(chart, on_one_draw)
    kkt_solver = choose_kkt_solver(
        functions, chart.typical, model.has_forward_mode, method.matrix_free
    )
    if kkt_solver is None:
        return projected
    return BarrierStep(model, tolerances, chart, kkt_solver, smoothed.size > 0)
