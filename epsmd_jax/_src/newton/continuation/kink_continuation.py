"""How wide to smooth the kinks.

The smoothing error at x, in the objective's units, bounds what the smoothed problem's minimum can
lose: its gradient is an ε-subgradient of the true function. The widths shrink each time the step
has less than that left to gain, until the error is too small to matter.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.core.status import Status, first_of
from epsmd_jax._src.newton.approximation.sample_average import Approximation
from epsmd_jax._src.newton.approximation.smoothed import ODD_COUNT, SmoothedProblem
from epsmd_jax._src.newton.local_step import Goal, PointInfo, StepInfo
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.smoothing import counts
from epsmd_jax._src.smoothing.kinks import Site
from epsmd_jax._src.smoothing.smooth_functions import Width
from epsmd_jax._src.support import PyTree, Scalar, tree
from epsmd_jax._src.verdict.point import Point

_FIRST_SHARE = 0.1
_DUAL_WIDTH_RISE = 3.0
_DRIFT = 4.0
_SHRINK, _SHRINK_ON_FAILURE = 6.0, 100.0
# What may be left to gain, as a share of the smoothing error: on the way, and at the end.
_EARLY_SHARE, _LAST_SHARE = 0.3, 1e-3
_SHARE_OF_NOISE = 0.5
_INNER_NOISE = 500.0  # In round-offs. An inner `solve` smoothed less than this has noisy slopes.
_BANDWIDTH_DRIFT = 0.25
_KERNEL_PRECISION = 1e-6  # Of the objective's terms.
_LONGEST_STRIDE, _STRIDE_ERROR = 0.2, 1e-3  # Of the reach, and of the objective's terms.
# Branches that keep this share of their difference at the switch do not meet.
_LEAST_LEAP = 0.1


class _Precision(NamedTuple):
    """Attributes:
    of_objective, of_terms: The error to accept, as a share of either.
    least_size: The share of its reach that an entry of x at zero counts for.
    """

    of_objective: float
    of_terms: float
    least_size: float


def precision(like: PyTree) -> _Precision:
    is_wide = tree.eps(like) < 1e-10
    return _Precision(1e-9, 1e-11, 1e-4) if is_wide else _Precision(1e-5, 3e-6, 1e-4)


class KinkContinuation(NamedTuple):
    """Attributes:
    share: Each entry's width over its spread.
    reach: A large move, for each entry of x. It is zero until the step has found its sizes.
    spreads: How far each entry of each site goes over such a move.
    slopes, bandwidths: As in `Width`.
    strides: As in `Approximation`.
    value: The size of the objective's terms.
    last_error: The error before the widths last shrank.
    dual_width: As in `Width`. It rises when steps overshoot, and must be one for a verdict.
    travelling: Whether the last step had more to gain than the smoothing explains. Only then may
        the reach grow with x, since a wide kink can itself drive x further out.
    """

    share: Array
    reach: PyTree
    spreads: Array
    slopes: Array
    bandwidths: Array | None
    strides: PyTree
    value: Array
    last_error: Array
    dual_width: Array
    travelling: Array

    @classmethod
    def start(cls, x: PyTree, smoothed: SmoothedProblem) -> Self:
        zero, zeros = jnp.zeros((), tree.dtype(x)), jnp.zeros(smoothed.size, tree.dtype(x))
        bandwidths = zeros if smoothed.has_random_jumps else None
        strides, no = x if smoothed.may_difference else None, jnp.asarray(False)
        return cls(zero, x, zeros, zeros, bandwidths, strides, zero, zero, zero, no).reset()

    def reset(self) -> Self:
        blank = tree.zeros_like(self)
        return blank._replace(share=blank.share + _FIRST_SHARE, dual_width=blank.dual_width + 1)

    def widened(self, distance: Array) -> Self:
        """For a start that is off by this share of its sizes."""
        share = jnp.clip(distance, self.share, _FIRST_SHARE)
        return self._replace(share=share, dual_width=jnp.ones_like(share), last_error=0 * share)

    def aimed(self, goal: Goal, error: "Error") -> Goal:
        return goal._replace(
            accuracy=jnp.maximum(error.accuracy, self.finest_reduction),
            tolerable=error.wanted,
            saturates=self.has_kernel,
            final=goal.final & error.small & (self.dual_width <= 1),
        )

    @property
    def is_sizing(self) -> Array:
        return tree.max_abs(self.reach) == 0

    @property
    def has_kernel(self) -> Array:
        """Whether the smoothed form differs from the sample's own staircase on purpose."""
        return jnp.asarray(False) if self.bandwidths is None else jnp.any(self.bandwidths > 0)

    @property
    def finest_reduction(self) -> Array:
        """A kernel is rougher than this, and `mean` adds truths in float32 even under x64."""
        return jnp.where(self.has_kernel, _KERNEL_PRECISION * self.value, 0)

    @property
    def widths(self) -> Width:
        return Width(self.share * self.spreads, self.slopes, None, self.is_sizing, self.bandwidths)


class Error(NamedTuple):
    true: tuple[Array, Array]  # The objective and the constraints.
    size: Array
    wanted: Array
    small: Array  # Whether the run may end at these widths.

    @property
    def accuracy(self) -> Array:
        return self.size * jnp.where(self.small, _LAST_SHARE, _EARLY_SHARE).astype(self.size.dtype)


def _on_two_samples(problem: Approximation, x: PyTree) -> list[Site]:
    schedule, model = problem.schedule, problem.schedule.model
    count = min(ODD_COUNT, schedule.block)

    def sites(number: Array) -> Any:
        key = jax.random.fold_in(problem.source.key, number)
        sample = (
            schedule.independent_sample(problem.source, count, number) if model.expectations else {}
        )
        rows = model.draw_rows(key, ODD_COUNT) if model.num_rows else {}
        return problem.smoothed.sites(x, sample | rows)[1]

    return jax.lax.map(sites, jnp.arange(2, dtype=jnp.int32))


def _draws(problem: Approximation) -> Array:
    return problem.schedule.draws_at(problem.stage).astype(problem.schedule.model.dtype)


def _with_bandwidths(
    state: KinkContinuation, before: KinkContinuation, problem: Approximation, x: PyTree
) -> KinkContinuation:
    """A jump at a random place is smooth in the mean, so it keeps a kernel's bandwidth
    (Peña-Ordieres, Luedtke and Wächter, 2020). At first the kernel reaches x, however far."""
    smoothed, sites = problem.smoothed, _on_two_samples(problem, x)
    scatter = smoothed.motion(sites)
    assert before.bandwidths is not None
    drawn = counts.bandwidth(scatter.moves, _draws(problem)) * (scatter.leaps > _LEAST_LEAP)
    fixed = smoothed.among_rows(jax.tree.map(lambda both: both[0], sites))
    wanted, distances = (
        jnp.where(scatter.moves > 0, *pair)
        for pair in zip((drawn, scatter.distances), fixed, strict=True)
    )
    steady = jnp.abs(wanted - before.bandwidths) < _BANDWIDTH_DRIFT * wanted
    reaching = jnp.where(state.is_sizing, 2 * distances / _FIRST_SHARE, before.spreads)
    if state.strides is not None:
        # A stride moves the margins by about their bandwidth.
        share = jnp.mean(
            wanted / tree.nonzero(state.spreads), where=(wanted > 0) & (state.spreads > 0)
        )
        share = jnp.where(jnp.any(wanted > 0), jnp.fmin(share, _LONGEST_STRIDE), 0)
        state = state._replace(strides=tree.scale(share, state.reach))
    return state._replace(
        bandwidths=jnp.where(steady, before.bandwidths, wanted),
        spreads=jnp.where(wanted > 0, reaching, state.spreads),
        slopes=jnp.where(wanted > 0, 0, state.slopes),
    )


def _resized(
    state: KinkContinuation, problem: Approximation, x: PyTree, point_info: PointInfo
) -> tuple[KinkContinuation, Array]:
    """With widths from how far each entry moves near x; and the size of the terms there."""
    domain, eps, was_sizing = problem.schedule.model.domain, tree.eps(x), state.is_sizing
    held = jax.tree.map(jnp.minimum, state.reach, point_info.x_scales)
    state = state._replace(
        reach=tree.where(state.travelling | was_sizing, point_info.x_scales, held)
    )
    reach = tree.where(state.is_sizing, domain._x_scales(x), state.reach)
    length = jnp.maximum(state.share, eps ** (1 / 3))
    first, second = (tree.mul(tree.scale(length, reach), tree.scatter(x, seed)) for seed in (3, 4))
    own = tree.add_scaled(jax.tree.map(jnp.abs, x), precision(x).least_size, reach)
    # Among the first three every entry goes both ways, so that no bound blocks them all.
    third, last = tree.scale(-1, tree.add(first, second)), tree.mul(own, tree.scatter(x, 5))
    moved = jax.vmap(lambda move: domain._lift(domain.project(tree.add(x, move))))(
        tree.stack(tree.zeros_like(x), first, second, third, tree.scale(eps**0.5, last))
    )
    # A `vmap` would take both branches of a `cond`, which may guard a callback.
    (objectives, values), sites = jax.lax.map(
        functools.partial(problem.smoothed.sites, sample=problem.block()),
        moved,
        batch_size=0 if problem.schedule.model.has_forward_mode else None,
    )
    motion = problem.smoothed.motion(jax.tree.map(lambda stacked: stacked[:-1], sites))
    spreads = jnp.where(state.is_sizing, motion.distances, motion.moves / length)
    steady = (spreads < _DRIFT * state.spreads) & (state.spreads < _DRIFT * spreads) & ~was_sizing
    changes = jnp.abs(objectives[-1] - objectives[0]) + tree.total(
        jnp.abs(point_info.multipliers * (values[-1] - values[0]))
    )
    state = state._replace(spreads=jnp.where(steady, state.spreads, spreads), slopes=motion.slopes)
    return state, tree.finite_or_zero(changes) / eps**0.5


def measure(
    state: KinkContinuation, problem: Approximation, x: PyTree, point_info: PointInfo, noise: Scalar
) -> tuple[KinkContinuation, Error]:
    before, (state, terms) = state, _resized(state, problem, x, point_info)
    if state.bandwidths is not None:
        state = _with_bandwidths(state, before, problem, x)
    smoothed, widths = problem.smoothed, state.widths

    def errors(sample: Sample) -> tuple[Any, list[tuple[Array, Array]]]:
        def both(size: Array) -> Any:
            return smoothed.both(x, sample, widths._replace(size=size))

        if not smoothed.has_jumps:
            true, soft = both(widths.size)
            return true, [tree.sub(soft, true)]
        # The edge of a blend is a wall, which costs what moving it would gain.
        (true, soft), (_, by_width) = jax.jvp(both, (widths.size,), (widths.size,))
        if smoothed.has_random_jumps:  # The kernels stay, and are no error.
            kernels = smoothed.soft(x, sample, widths._replace(size=0 * widths.size))
            return kernels, [tree.sub(soft, kernels), by_width]
        return true, [tree.sub(soft, true), by_width]

    ((objective, values), kinds), _ = problem.over_samples(errors)
    costs = [
        jnp.abs(own) + tree.total(jnp.abs(point_info.multipliers * rows)) for own, rows in kinds
    ]
    size, tolerance = tree.max_abs(tree.finite_or_zero(costs)), point_info.feasibility_tolerance
    values += 0 if problem.back_off is None else problem.back_off
    violated = jnp.abs(problem.schedule.model.layout.clip(values)) > tolerance
    hiding = jnp.any(violated & (jnp.abs(kinds[0][1]) > tolerance / 10))
    shares = precision(size)
    # Across a jump the terms would seem endless; `size / share` is what the active kinks explain.
    terms = jnp.minimum(terms, size / state.share)
    if jaxprs.STAGE_WIDTH in problem.schedule.model.primitives:
        shares = shares._replace(
            of_objective=max(shares.of_objective, _INNER_NOISE * tree.eps(size))
        )
    of_noise = _SHARE_OF_NOISE * noise + 0 * size
    wanted = tree.max_abs([shares.of_objective * state.value, shares.of_terms * terms, of_noise])
    small = (size <= wanted) & ~hiding & ~state.is_sizing
    error = Error((objective, values), size, wanted, small)
    if state.strides is None:
        return state, error
    rough = jnp.maximum(wanted, _STRIDE_ERROR * state.value)
    true = dataclasses.replace(problem, widths=None).mean(lambda f: f(x))
    return state, tree.where(
        tree.max_abs(state.strides) > 0, Error(true, rough, rough, jnp.asarray(True)), error
    )


def after_step(
    state: KinkContinuation, error: Error, info: StepInfo, x: PyTree
) -> tuple[KinkContinuation, StepInfo]:
    """The next state, and the report of a step from `x` as it stands for the true problem."""
    dual_width = state.dual_width * jnp.where(info.struggling, _DUAL_WIDTH_RISE, 1 / _SHRINK)
    dual_width = jnp.where(
        info.settled | state.is_sizing, 1, jnp.clip(dual_width, 1, 1 / state.share)
    )
    info = info._replace(
        settled=info.settled & (state.dual_width <= 1),
        point=Point(x, *error.true, info.point.tolerance),
        point_info=info.point_info._replace(accuracy=info.point_info.accuracy + error.wanted),
    )
    return state._replace(
        dual_width=dual_width,
        value=tree.finite_or_zero(info.value),
        travelling=info.reduction > 2 * error.size,
    ), info


def narrowed(
    state: KinkContinuation, error: Error, info: StepInfo
) -> tuple[KinkContinuation, StepInfo, Array]:
    """The next state, what is left of the report, and whether the step failed at these widths.

    Wide smoothing may itself make a problem infeasible or undefined, so no failure is final yet.
    """
    shares, stalled = precision(error.size), info.verdict == Status.STALLED
    failed = (info.verdict != Status.RUNNING) & (info.verdict != Status.CONVERGED) & ~stalled
    solved = (info.settled | stalled) & ~error.small
    retrying = failed & (state.share > shares.of_terms)
    shrinking = (solved & (state.share > tree.eps(error.size) * shares.least_size)) | retrying
    # With no kink active the error falls as the square of the widths, so they can drop at once.
    distant = error.size <= state.last_error / _SHRINK**1.9
    needed = jnp.sqrt(2 * error.size / tree.nonzero(error.wanted))
    factor = jnp.where(distant, jnp.clip(needed, _SHRINK, _SHRINK_ON_FAILURE), _SHRINK)
    narrower = state._replace(
        dual_width=factor,
        share=state.share / jnp.where(retrying, _SHRINK_ON_FAILURE, factor),
        last_error=error.size,
    )
    verdict = first_of((solved & ~shrinking, Status.STALLED), (~shrinking, info.verdict))
    info = info._replace(verdict=verdict, settled=info.settled & error.small)
    return tree.where(shrinking, narrower, state), info, retrying


def for_derivatives(
    state: KinkContinuation, problem: Approximation, x: PyTree, widen: bool
) -> Approximation:
    """If asked to `widen`, a kink whose place is random gets a kernel's usual bandwidth.

    The population's curvature there is a density, which a few draws beside the kink estimate badly.
    """
    sizes = state.widths.size
    if widen:
        scatter, draws = problem.smoothed.motion(_on_two_samples(problem, x)).moves, _draws(problem)
        sizes = jnp.where(scatter > 0, scatter * draws ** (-1 / 3), sizes)
    widths = jax.lax.stop_gradient(state.widths._replace(size=sizes, keeps_value=None))
    return dataclasses.replace(problem, strides=None, widths=widths)
