"""How wide to round the kinks.

The rounding error at x, in the objective's units, bounds what the rounded problem's minimum can
lose: its gradient is an ε-subgradient of the true function. The widths shrink each time the step
has less than that left to gain, until the error is too small to matter.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import moves
from epsmd_jax._src.methods.local_step import Facts, Report
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.sampling.approximation import Approximation
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree, Scalar
from epsmd_jax._src.tracing import kinks
from epsmd_jax._src.tracing.smooth_functions import Width
from epsmd_jax._src.verdict.status import Status

_FIRST_WIDTH = 0.1
_CAUTION_RISE = 3.0
_WIDENING_STEPS = 4
_SPREAD_SAMPLES, _BANDWIDTH = 64, 1.0
_PROBE = 0.1
_SHRINK, _SHRINK_ON_FAILURE = 6.0, 100.0
# What may be left to gain, as a share of the rounding error: on the way, and at the end.
_EARLY_SHARE, _LAST_SHARE = 0.3, 1e-3
_SHARE_OF_NOISE = 0.5


def _precision(like: Array) -> tuple[float, float]:
    """The error to accept relative to the objective, and the least width relative to a spread."""
    return (1e-9, 1e-11) if tree.eps(like) < 1e-10 else (1e-5, 3e-6)


class Sharpening(NamedTuple):
    """Attributes:
    share: Each site's width over its spread; zero before the first step.
    spreads: How far each site's argument ranges.
    value: The size of the objective's terms.
    last_error: The error before the widths last shrank.
    caution: As in `Width`. It rises when steps overshoot, and must be one for a verdict.
    """

    share: Array
    spreads: Array
    value: Array
    last_error: Array
    caution: Array
    age: Array

    @classmethod
    def start(cls, num_sites: int, dtype: Any) -> Self:
        zero = jnp.zeros((), dtype)
        return cls(zero, jnp.zeros(num_sites, dtype), zero, zero, zero, jnp.int32(0))

    @property
    def widths(self) -> Width:
        sizes = jnp.maximum(self.share * self.spreads, tree.tiny(self.share) ** 0.25)
        return Width(sizes, jnp.maximum(self.caution, 1))


class Error(NamedTuple):
    size: Array
    wanted: Array
    small: Array  # Whether the run may end at these widths.
    finest: Array  # Whether rounding forbids narrower ones.

    @property
    def accuracy(self) -> Array:
        return self.size * jnp.where(self.small, _LAST_SHARE, _EARLY_SHARE).astype(self.size.dtype)


def measure(
    state: Sharpening, problem: Approximation, x: PyTree, facts: Facts, noise: Scalar
) -> tuple[Sharpening, Error]:
    model, fresh = problem.schedule.model, state.share == 0
    sharp = dataclasses.replace(problem, widths=None)
    # A start on a kink says nothing of its spread, so a point some way off is measured too.
    probe = model.domain.project(
        tree.add_scaled(x, _PROBE, moves.random_inward(model.domain, x, 3))
    )
    first_block = sharp.on(sharp.block())
    here, there = jax.vmap(lambda z: kinks.smoothed(first_block, z, problem.widths).spreads)(
        tree.stack(x, probe)
    )
    # Only the first steps may widen it: a widened kink can itself drive x further out.
    widening = (state.age < _WIDENING_STEPS) & (here > 2 * state.spreads)
    on_kink = here <= tree.eps(here) ** 0.4 * there
    spreads = tree.nonzero(
        jnp.where(fresh & on_kink, there, jnp.where(widening, here, state.spreads))
    )
    state = state._replace(
        share=jnp.where(fresh, _FIRST_WIDTH, state.share), spreads=spreads, age=state.age + 1
    )
    problem = dataclasses.replace(problem, widths=state.widths)

    def both(sample: Sample) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        true = sharp.on(sample)(x)
        return true, tree.sub(problem.on(sample)(x), true)

    ((_, values), (objective_error, row_errors)), _ = problem.over_samples(both, problem.stage)
    size = tree.finite_or_zero(
        jnp.abs(objective_error) + tree.total(jnp.abs(facts.multipliers * row_errors))
    )
    tolerance = facts.feasibility_tolerance
    hiding = jnp.any(
        (jnp.abs(model.layout.clip(values)) > tolerance) & (jnp.abs(row_errors) > tolerance / 10)
    )
    relative, least_share = _precision(size)
    wanted = jnp.maximum(relative * state.value, _SHARE_OF_NOISE * noise)
    ranges = jnp.minimum(
        spreads, jnp.where(jnp.maximum(here, there) > 0, jnp.maximum(here, there), spreads)
    )
    narrow = jnp.all(state.widths.size <= least_share * ranges)
    # At a jump, unlike a kink, the error does not fall with the widths.
    small = (size <= wanted) | (narrow & (size <= state.last_error / 2))
    finest = jnp.all(state.share * spreads <= tree.eps(size) * ranges)
    return state, Error(size, wanted, small & ~hiding & ~fresh, finest)


def advance(state: Sharpening, error: Error, report: Report) -> tuple[Sharpening, Report, Array]:
    """The next state, the report as it stands for the true problem, and whether to start afresh.

    Wide rounding may itself make a problem infeasible or undefined, so no failure is final with it.
    """
    stalled = report.verdict == Status.STALLED
    failed = (report.verdict != Status.RUNNING) & (report.verdict != Status.CONVERGED) & ~stalled
    settled = report.settled & (state.caution <= 1)
    solved = (settled | stalled) & ~error.small
    retrying = failed & (state.share > _precision(error.size)[1])
    shrinking = (solved & ~error.finest) | retrying
    # With no kink active the error falls as the square of the widths, so they can drop at once.
    distant = error.size <= state.last_error / _SHRINK**1.9
    needed = jnp.sqrt(2 * error.size / tree.nonzero(error.wanted))
    factor = jnp.where(distant, jnp.clip(needed, _SHRINK, _SHRINK_ON_FAILURE), _SHRINK)
    change = jnp.where(report.struggling, _CAUTION_RISE, 1 / _SHRINK)
    caution = change * jnp.maximum(state.caution, 1)
    caution = jnp.where(report.settled, 1, jnp.clip(caution, 1, 1 / state.share))
    state = state._replace(
        caution=jnp.where(shrinking, factor, caution),
        share=state.share
        / jnp.where(retrying, _SHRINK_ON_FAILURE, jnp.where(shrinking, factor, 1)),
        value=tree.finite_or_zero(report.value),
        last_error=jnp.where(shrinking, error.size, state.last_error),
    )
    verdict = jnp.where(
        shrinking, Status.RUNNING, jnp.where(solved, Status.STALLED, report.verdict)
    )
    return (
        state,
        report._replace(verdict=verdict.astype(jnp.int32), settled=settled & error.small),
        retrying,
    )


def for_derivatives(
    state: Sharpening, problem: Approximation, x: PyTree, widen: bool
) -> Approximation:
    """If asked to `widen`, a kink whose place is random gets a kernel's usual bandwidth.

    The population's curvature there is a density, which a few draws beside the kink estimate badly.
    """
    sizes, model = state.widths.size, problem.schedule.model
    if widen:
        sharp = dataclasses.replace(problem, widths=None)

        def spreads(seed: Array) -> Array:
            key = jax.random.fold_in(problem.source.key, seed)
            sample = model.draw_expectations(key) | (
                model.draw_rows(key, 2) if model.num_rows else {}
            )
            return kinks.smoothed(sharp.on(sample), x, Width(sizes)).spreads

        seen = jax.vmap(spreads)(jnp.arange(_SPREAD_SAMPLES))
        draws = problem.schedule.draws_at(problem.stage).astype(sizes.dtype)
        bandwidths = _BANDWIDTH * jnp.nanmean(seen, axis=0) * draws ** (-1 / 3)
        sizes = jnp.where(jnp.nanmax(seen, axis=0) > jnp.nanmin(seen, axis=0), bandwidths, sizes)
    return dataclasses.replace(problem, widths=Width(sizes))
