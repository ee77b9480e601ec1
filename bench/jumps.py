"""Models with comparisons written as they are, against closed forms or Nelder–Mead.

python -m bench.jumps [--seeds N]
"""

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.stats import norm

import epsmd_jax as ep
from bench import harness
from bench.peers import sample_average

_FRESH_DRAWS, _PENALTY = 2**19, 100


class Model(NamedTuple):
    """Any `ineq` is a probability less `risk`. `optimum` is the closed form, if there is one."""

    problem: ep.Problem
    start: list[float]
    risk: float = 0.0
    optimum: float | None = None
    true_objective: Callable | None = None  # Needed to compare a sampled one with `optimum`.


def _draws(kind: Callable, *shape: int) -> Callable:
    return lambda key: kind(key, shape)


def servicing() -> Model:
    """A machine is serviced, at a fixed cost, whenever its wear passes a threshold."""

    def cost(threshold, wear):
        def day(level, more):
            is_due = level + more > threshold[0]
            return jnp.where(is_due, 0, level + more), jnp.where(
                is_due, 20, (level + more) ** 2 / 4
            )

        return jnp.mean(jax.lax.scan(day, 0 * threshold[0], wear)[1])

    return Model(ep.Problem(ep.Expectation(cost, _draws(jax.random.exponential, 30))), [8.0])


def reordering() -> Model:
    """Stock under a level is topped up by a quantity, at a fixed cost, for 26 weeks."""

    def cost(policy, demands):
        def week(stock, demand):
            orders = stock < policy[0]
            stock = jnp.where(orders, policy[0] + policy[1], stock) - 400 * demand
            return stock, 900 * orders + jnp.maximum(stock, -9 * stock)

        return jnp.mean(jax.lax.scan(week, 0 * policy[0], demands)[1])

    weekly = ep.Expectation(cost, _draws(jax.random.exponential, 26))
    return Model(ep.Problem(weekly, domain=ep.Box(0, None)), [200.0, 200.0])


def sealed_bid() -> Model:
    """A bid for a lot worth 2 million wins if it beats four that are uniform up to 3 million."""
    loss = ep.Expectation(
        lambda bid, others: jnp.all(bid[0] > 3e6 * others) * (bid[0] - 2e6),
        _draws(jax.random.uniform, 4),
    )

    def truth(bid):
        return (bid[0] / 3e6) ** 4 * (bid[0] - 2e6)

    problem = ep.Problem(loss, domain=ep.Box(0, 2e6))
    return Model(problem, [1e6], optimum=truth([1.6e6]), true_objective=truth)


def reserves() -> Model:
    """The cheapest reserves, in unlike units, with which none of three regions runs short."""
    means, spreads, prices = np.array([[5e4, 300, 2], [8e3, 90, 0.5], [0.01, 2, 150]])
    short = ep.Expectation(
        lambda x, z: jnp.any(means + spreads * z > x) - 0.1, _draws(jax.random.normal, 3)
    )
    best = scipy.optimize.minimize(
        lambda t: prices @ (means + spreads * t) / 1e3,
        np.full(3, 2.0),
        constraints={"type": "ineq", "fun": lambda t: norm.cdf(t).prod() - 0.9},
    )
    return Model(ep.Problem(lambda x: prices @ x, ineq=short), list(means), 0.1, 1e3 * best.fun)


def deadline() -> Model:
    """The least spending on three jobs in a row that meets a deadline 19 times in 20."""
    days, spreads = np.array([30.0, 50, 20]), np.array([0.2, 0.3, 0.5])
    late = ep.Expectation(
        lambda x, z: (jnp.sum(days * jnp.exp(spreads * z) / jnp.sqrt(1 + x / 1e4)) > 90) - 0.05,
        _draws(jax.random.normal, 3),
    )
    return Model(ep.Problem(jnp.sum, ineq=late, domain=ep.Box(0, None)), [5e3] * 3, 0.05)


MODELS = {make.__name__: make for make in (servicing, reordering, sealed_bid, reserves, deadline)}


def _mean(function: Callable) -> Callable:
    if not isinstance(function, ep.Expectation):
        return lambda x, _: function(x)
    return jax.jit(lambda x, draws: jax.vmap(function.fn, (None, 0))(x, draws).mean())


def outcome(name: str, dtype, key, max_draws: int = 2**15) -> tuple[ep.Result, float, float]:
    """The result, its relative excess, and by how many standard errors its true risk overruns."""
    with jax.enable_x64(dtype == np.float64):
        problem, start, *_ = MODELS[name]()
        result = ep.solve(problem, np.array(start, dtype), key=key, max_draws=max_draws)
    problem, start, risk, optimum, truth = MODELS[name]()
    x, objective = np.array(result.x, float), _mean(problem.objective)
    risks = _mean(problem.ineq or (lambda _: 0.0))
    draws = sample_average.same_draws(problem, np.array(start), max_draws)(key)
    if optimum is None:
        unit = _PENALTY * abs(float(objective(x, draws)))
        search = functools.partial(
            scipy.optimize.minimize,
            lambda z: objective(abs(z), draws) + unit * max(risks(abs(z), draws), 0),
            method="Nelder-Mead",
        )
        optimum = min(search(origin).fun for origin in (start, x))
    fresh = sample_average.drawer(problem, _FRESH_DRAWS)(jax.random.fold_in(key, 1))
    overrun = risk and float(risks(x, fresh)) / (risk * (1 - risk) / max_draws) ** 0.5
    reached = objective(x, draws) if truth is None else truth(x)
    return result, float(reached - optimum) / abs(optimum), overrun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)

    def row(name: str, dtype) -> list:
        runs = [outcome(name, dtype, jax.random.key(seed)) for seed in range(seeds)]
        results, excesses, overruns = zip(*runs, strict=True)
        successes = sum(bool(result.success) for result in results)
        return [name, dtype.__name__, successes, f"{max(excesses):.2%}", f"{max(overruns):.1f}"]

    harness.print_table(
        ["model", "precision", f"successes of {seeds}", "worst excess", "worst overrun"],
        (row(name, dtype) for name in MODELS for dtype in (np.float64, np.float32)),
    )


if __name__ == "__main__":
    main()
