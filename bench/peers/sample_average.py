"""What a user would do instead: draw a sample, and hand its mean to SLSQP or Ipopt."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import epsmd_jax as ep
from bench.peers.classical import box_bounds
from bench.peers.ipopt import limited_memory
from bench.problems.stochastic import Program

_LARGEST_FOR_SLSQP = 200


def _sampler(problem: ep.Problem) -> Callable:
    return next(
        f.sample for f in (problem.objective, problem.ineq) if isinstance(f, ep.Expectation)
    )


def same_draws(problem: ep.Problem, start: np.ndarray, count: int) -> Callable:
    """From a key to the scrambled Sobol draws that `solve` uses."""
    # Private, so imported here: a `--baseline` package may not have them.
    from epsmd_jax._src.problem.model import Model
    from epsmd_jax._src.sampling.schedule import Schedule, Source

    schedule = Schedule.of(Model(problem, (), start), start, count)

    @jax.jit
    def draws(key):
        def block(number):
            return next(iter(schedule.sample(Source(key, start, None), number).values())).stacked

        blocks = jax.vmap(block)(jnp.arange(schedule.blocks[-1]))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), blocks)

    return draws


def drawer(problem: ep.Problem, count: int) -> Callable:
    return jax.jit(lambda key: jax.vmap(_sampler(problem))(jax.random.split(key, count)))


def minimizer(problem: ep.Problem, start: np.ndarray, unit: float, units: np.ndarray) -> Callable:
    """`minimize(draws, tolerance)`. The objective and inequalities are divided by their `unit`s."""

    def mean_of(function, divisor):
        def mean(x, draws):
            if not isinstance(function, ep.Expectation):
                return function(x) / divisor
            return jax.vmap(function.fn, (None, 0))(x, draws).mean(axis=0) / divisor

        return mean

    objective = jax.jit(jax.value_and_grad(mean_of(problem.objective, unit)))
    rows = {
        kind: (
            jax.jit(mean_of(function, -divisor)),
            jax.jit(jax.jacrev(mean_of(function, -divisor))),
        )
        for kind, function, divisor in (("eq", problem.eq, 1.0), ("ineq", problem.ineq, units))
        if function is not None
    }

    def minimize(draws, tolerance: float) -> np.ndarray:
        if start.size > _LARGEST_FOR_SLSQP:
            return _ipopt(problem, start, objective, rows["ineq"], draws, tolerance)
        return scipy.optimize.minimize(
            lambda x: tuple(map(np.array, objective(x, draws))),
            start,
            jac=True,
            bounds=scipy.optimize.Bounds(*box_bounds(problem, start.size)),
            constraints=[
                {"type": kind, "fun": _on_host(fun), "jac": _on_host(jac), "args": (draws,)}
                for kind, (fun, jac) in rows.items()
            ],
            method="SLSQP",
            options={"ftol": tolerance, "maxiter": 500},
        ).x

    return minimize


def _on_host(function: Callable) -> Callable:
    return lambda *inputs: np.array(function(*inputs))


def _ipopt(problem, start, objective, room, draws, tolerance) -> np.ndarray:
    """With a limited-memory Hessian, for one inequality and many variables."""
    return limited_memory(
        lambda x: objective(x, draws),
        lambda x: -room[0](x, draws),
        lambda x: -room[1](x, draws),
        start,
        box_bounds(problem, start.size),
        tolerance,
    )


def units_of(program: Program) -> tuple[float, np.ndarray]:
    """The lengths of the gradients at the start, by which a careful user scales for SLSQP."""
    truth, start = program.truth, program.start + 1e-3
    slopes = np.linalg.norm(jax.jacrev(truth.ineq)(start), axis=-1)
    return float(np.linalg.norm(jax.grad(truth.objective)(start))), np.maximum(
        slopes, 1e-2 * np.abs(truth.ineq(start))
    )


def optimum(program: Program, draws) -> np.ndarray:
    """Of the mean over `draws`; without any, of the true problem."""
    if program.sample_optimum is not None:
        return program.sample_optimum(draws)
    problem = program.truth if draws is None else program.problem
    return minimizer(problem, program.start, *units_of(program))(draws, 1e-15)


def excess_of(program: Program) -> Callable[[np.ndarray], float]:
    """The true objective above its optimum, plus each true violation at twice its multiplier."""
    truth, best = program.truth, optimum(program, None)
    lower, upper = box_bounds(truth, best.size)
    free = (best > lower + 1e-6) & (best < upper - 1e-6)
    rows = np.atleast_2d(jax.jacrev(truth.ineq)(best))
    rows = rows * (np.atleast_1d(truth.ineq(best) / units_of(program)[1]) > -1e-6)[:, None]
    columns = np.vstack([rows, *([] if truth.eq is None else [jax.grad(truth.eq)(best)])]).T
    multipliers = np.linalg.lstsq(columns[free], -jax.grad(truth.objective)(best)[free])[0][
        : len(rows)
    ]

    def excess(x) -> float:
        x = np.asarray(x, float)
        violations = np.maximum(np.atleast_1d(truth.ineq(x)), 0)
        return float(
            truth.objective(x) - truth.objective(best) + 2 * np.abs(multipliers) @ violations
        )

    return excess
