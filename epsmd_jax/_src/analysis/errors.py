"""The sampling error of an answer, by the sandwich formula (Huber, 1967).

Part of a sample has its own gradient and constraint values. The KKT conditions say how far each
such difference would move the answer, and the spread of those moves is the standard error.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends.programs import program
from epsmd_jax._src.linear.curvature import lagrangian
from epsmd_jax._src.linear.dense import Dense
from epsmd_jax._src.methods.prox_linear import ProxLinear
from epsmd_jax._src.newton.approximation.sample_average import Approximation, Evaluate
from epsmd_jax._src.newton.derivatives.sensitivity import LARGEST_DENSE, Conditions, Inputs
from epsmd_jax._src.newton.driver import NewtonDriver
from epsmd_jax._src.newton.state import RefinementState
from epsmd_jax._src.newton.working_set import WorkingSetState
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.problem.problem import Problem, require_problem
from epsmd_jax._src.run.derivatives import answer_of
from epsmd_jax._src.run.driver import Setup
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.sampling.holdout import Holdout
from epsmd_jax._src.support import PyTree, checks, tree
from epsmd_jax._src.verdict.tolerances import Tolerances

_PARTS = 256
# The factor widens 1.96 errors to Student's interval for so few samples.
_SCRAMBLINGS, _STUDENT = 16, 2.131 / 1.96
_MOST_RESAMPLED_ROWS = 2048

_Measure = Callable[[Sample], Any]
_Variance = Callable[[Array], Array]


class StandardErrors(NamedTuple):
    """Each field is shaped like the result's. A 95% interval reaches 1.96 of them either way."""

    x: PyTree
    objective: Array
    eq_multipliers: PyTree
    ineq_multipliers: PyTree


def standard_errors(problem: Problem, result: Result, *, args: Any = ()) -> StandardErrors:
    """How much an answer of the default method would vary from one sample to another.

    For an `Expectation` that is another set of draws. For a `Minibatch` it is another data set,
    with as many independent rows. An exact problem gives zeros. A run that did not converge gives
    NaN, as does a minimiser that is not isolated, for all but `objective`.

    Args:
        problem: The problem that was solved.
        result: What `solve` returned; for a batch, call this under the same `vmap`.
        args: Those of `solve`.

    >>> problem = ep.Problem(ep.Expectation(lambda x, noise: (x - noise) ** 2, jax.random.normal))
    >>> result = ep.solve(problem, 1.0, key=jax.random.key(0))
    >>> print(ep.standard_errors(problem, result).x < 1e-4)
    True
    """
    require_problem(problem)
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be what `solve` returned; got a {type(result).__name__}.")
    if result.state is None or not isinstance(
        result.state._inner, RefinementState | WorkingSetState
    ):
        raise TypeError(
            "`standard_errors` needs an answer of `solve` with the default method. The error of "
            "any other depends on its steps, and not on the sample alone."
        )
    if jnp.ndim(result.status):
        raise ValueError("`result` is a batch; call `standard_errors` under `jax.vmap`.")
    return _standard_errors(problem, result._replace(history=None), checks.as_args(args))


@program(few_steps=True)
def _standard_errors(problem: Problem, result: Result, args: tuple[Any, ...]) -> StandardErrors:
    assert result.state is not None
    max_draws, had_confidence = result._sampling
    tolerances = Tolerances(max_draws=max_draws, confidence=0.5 if had_confidence else None)
    driver = Setup(problem, args, ProxLinear(), tolerances).driver(result.x)
    assert isinstance(driver, NewtonDriver)
    model, stepper, inner, x = driver.model, driver.stepper, result.state._inner, result.x
    source = stepper.source(inner, result.state._key, store=True)
    widened, kkt_solver = stepper.approximation(inner, source, widen=model.is_random)
    # Wide kinks give a steady curvature, but would hide some of the sample's error.
    solved, _ = stepper.approximation(inner, source, widen=False)
    answer = answer_of(result)
    evaluate: Evaluate = widened.evaluate
    if widened.schedule.blocks and tree.size((x, answer.multipliers)) <= LARGEST_DENSE:
        evaluate = _to_second_order(widened, x, answer.multipliers)

    def perturbed(shift: tuple[PyTree, Array], z: PyTree) -> tuple[Array, Array]:
        objective, values = evaluate(z)
        return objective + tree.vdot(shift[0], z), values + shift[1]

    is_measured = model.layout.is_eq | (not had_confidence)  # By the fitted sample.

    def measure(sample: Sample) -> tuple[Array, tuple[PyTree, Array]]:
        (objective, values), pullback = jax.vjp(solved.on(sample), x)
        (gradient,) = pullback((jnp.ones_like(objective), answer.multipliers))
        if model.has_counts or solved.smoothed.has_random_jumps:
            objective, values = widened.true.on(sample)(x)
        values = jnp.where(is_measured, values, 0)
        return objective + tree.vdot(answer.multipliers, values), (gradient, values)

    def noises() -> Iterator[tuple[Any, _Variance]]:
        yield from _parts(widened, measure)
        if had_confidence:
            _, errors = Holdout(model, 0.5, source.key, tolerances.draws).influences(x)
            errors = jnp.where(is_measured[None], 0, errors)
            flat = jax.vmap(lambda _: tree.zeros_like(x))(errors)
            yield (errors @ answer.multipliers, (flat, errors)), lambda moves: jnp.sum(moves**2, 0)

    conditions = Conditions(
        perturbed,
        lambda _, z: model.domain.project(z),
        model.domain._admissible,
        model.layout.num_eq,
        kkt_solver,
    )
    inputs = Inputs(tree.zeros_like((x, answer.multipliers)), ())
    variances = tree.zeros_like((answer.objective, (x, answer.multipliers)))
    with jax.default_matmul_precision("highest"):
        respond = conditions.response(
            answer, conditions.metric(answer, model.domain._x_scales(x), inputs), inputs
        )
        for measured, variance in noises():
            values, shifts = jax.tree.map(
                lambda a: tree.finite_or_zero(a - jnp.nanmean(a, 0, keepdims=True)), measured
            )
            responses = values, jax.vmap(lambda shift: respond(Inputs(shift, ())))(shifts)
            variances = tree.add(variances, jax.tree.map(variance, responses))
    objective, (moves, multipliers) = jax.tree.map(
        lambda v: jnp.where(result.success, jnp.sqrt(v), jnp.nan), variances
    )
    eq_multipliers, ineq_multipliers = model.layout.unflatten(multipliers)
    return StandardErrors(moves, objective, eq_multipliers, ineq_multipliers)


def _to_second_order(problem: Approximation, x: PyTree, multipliers: Array) -> Evaluate:
    """A problem with the same KKT system at x. It takes one pass over the sample, not many."""
    (point, unravel), dense = tree.ravel(x), Dense(problem.schedule.model.has_forward_mode)

    def derivatives(evaluate: Evaluate) -> Any:
        def flat(z: Array) -> tuple[Array, Array]:
            return evaluate(unravel(z))

        _, product = jax.linearize(jax.grad(lagrangian(flat, multipliers)), point)
        return dense.slopes(flat, point), dense.hessian(product, point)

    slopes, hessian = problem.mean(derivatives)

    def expansion(z: PyTree) -> tuple[Array, Array]:
        move = tree.ravel(z)[0] - point
        change = move @ (slopes.gradient + hessian @ move / 2)
        return slopes.objective + change, slopes.values + slopes.jacobian @ move

    return expansion


def _on_scramblings(problem: Approximation, measure: _Measure) -> Any:
    """On the run's own sample and on others. The parts of a Sobol sample make up for each other."""

    def on_whole_sample(key: Array) -> Any:
        other = dataclasses.replace(problem, source=problem.source._replace(key=key, stored=None))
        return other.over_samples(measure)[0]

    own = problem.source.key
    others = jax.random.split(jax.random.fold_in(own, jnp.uint32(2**32 - 5)), _SCRAMBLINGS)
    return jax.lax.map(on_whole_sample, jnp.concatenate([own[None], others]))


def _between_scramblings(moves: Array) -> Array:
    """A quantile of such even points is biased by about its spread. So the interval also reaches
    to where the other samples put the answer."""
    offset = jnp.mean(moves[1:], 0) - moves[0]
    return jnp.maximum(_STUDENT**2 * jnp.var(moves[1:], 0, ddof=1), (offset / 1.96) ** 2)


def _of_parts(share: float) -> _Variance:
    return lambda moves: share * jnp.var(moves, 0, ddof=1)


def _parts(problem: Approximation, measure: _Measure) -> Iterator[tuple[Any, _Variance]]:
    """For each source of noise: the measures of many parts, and the whole's variance from them."""
    schedule, model = problem.schedule, problem.schedule.model
    if schedule.is_scrambled:
        yield _on_scramblings(problem, measure), _between_scramblings
    elif model.expectations:
        blocks = schedule.blocks[-1]
        pieces = min(schedule.block, -(-_PARTS // blocks))
        size = schedule.block // pieces

        def of_block(number: Array) -> Any:
            split = jax.tree.map(
                lambda a: a[: pieces * size].reshape(pieces, size, *a.shape[1:]),
                problem.block(number),
            )
            return jax.vmap(measure)(split)

        measured = jax.lax.map(of_block, jnp.arange(blocks))
        yield (
            jax.tree.map(lambda a: a.reshape(blocks * pieces, *a.shape[2:]), measured),
            _of_parts(size / (blocks * schedule.block)),
        )
    if model.num_rows:
        rows = min(model.num_rows, _MOST_RESAMPLED_ROWS)
        draws = problem.block() if model.expectations else {}
        keys = jax.random.split(
            jax.random.fold_in(problem.source.key, jnp.uint32(2**32 - 3)), _PARTS
        )
        yield (
            jax.lax.map(lambda key: measure(draws | model.draw_rows(key, rows)), keys),
            _of_parts(rows / model.num_rows),
        )
