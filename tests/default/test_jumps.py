"""Comparisons inside a mean, against closed forms and Nelder–Mead on the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.stats import norm

import epsmd_jax as ep
from bench.peers import sample_average

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "fine",
    [lambda short: jnp.where(short, 100, 0), lambda short: 100 * short],
    ids=["where", "times"],
)
def test_a_fixed_fine_for_a_shortage(fine, dtype):
    cost = ep.Expectation(lambda x, z: x + fine(30 + 5 * z > x), jax.random.normal)
    result = ep.solve(ep.Problem(cost, domain=ep.Box(0, None)), dtype(45), key=KEY)
    assert result.success
    assert_allclose(result.x, 30 + 5 * (2 * np.log(20 / (2 * np.pi) ** 0.5)) ** 0.5, rtol=2e-3)


@pytest.mark.parametrize("start", [0, 30, 1000])
def test_a_chance_constraint(start, dtype):
    risk = ep.Expectation(lambda x, z: (30 + 5 * z > x) - 0.05, jax.random.normal)
    result = ep.solve(ep.Problem(lambda x: x, ineq=risk), dtype(start), key=KEY)
    assert result.success
    assert_allclose(result.x, norm.ppf(0.95, 30, 5), rtol=1e-3)


def test_a_joint_chance_constraint(dtype):
    risk = ep.Expectation(
        lambda x, z: jnp.any(30 + 5 * z > x) - 0.05, lambda key: jax.random.normal(key, (3,))
    )
    result = ep.solve(ep.Problem(jnp.sum, ineq=risk), np.full(3, 30, dtype), key=KEY)
    assert result.success
    assert_allclose(result.x, norm.ppf(0.95 ** (1 / 3), 30, 5), rtol=5e-3)
    assert_allclose(1 - norm.cdf(result.x, 30, 5).prod(), 0.05, atol=1e-3)


def test_a_threshold_policy_in_a_simulation_is_no_false_success():
    def cost(threshold, wear):
        def day(level, more):
            level += more
            serviced = level > threshold
            return jnp.where(serviced, 0, level), jnp.where(serviced, 20, level**2 / 4)

        return jnp.mean(jax.lax.scan(day, 0 * threshold, wear)[1])

    problem = ep.Problem(ep.Expectation(cost, lambda key: jax.random.exponential(key, (30,))))
    result = ep.solve(problem, 8.0, key=KEY, max_draws=4096, max_steps=300)
    draws = sample_average.same_draws(problem, np.zeros(()), 4096)(KEY)
    mean = jax.jit(lambda x: jax.vmap(cost, (None, 0))(x[0], draws).mean())
    best = scipy.optimize.minimize(mean, [5.0], method="Nelder-Mead")
    excess = result.objective - best.fun
    assert excess <= 0.01 * best.fun if result.success else result.suboptimality > excess / 10


def test_a_count_of_rows_decides_feasibility():
    scores = np.random.default_rng(0).lognormal(10, 1, 1500)
    late = ep.Minibatch(lambda limit, s: jnp.sum(s > limit) / len(s) - 0.1, 32)
    result = ep.solve(ep.Problem(lambda limit, _: limit, ineq=late), 0.0, args=(scores,), key=KEY)
    assert result.success
    assert 0.095 < np.mean(scores > result.x) <= 0.1


def test_branches_that_meet_keep_no_kernel():
    values = np.random.default_rng(0).normal(size=301)
    pinball = ep.Minibatch(lambda x, v: jnp.mean(jnp.where(v > x, 9 * (v - x), x - v)), 32)
    result = ep.solve(ep.Problem(pinball), 0.0, args=(values,), key=KEY)
    assert result.success
    assert_allclose(result.x, np.sort(values)[270], rtol=1e-6)


def test_a_gap_between_two_counts_is_not_called_infeasible():
    z = 0.2 * norm.ppf((np.arange(200) + 0.5) / 200)

    def rate(s):
        return jnp.mean(ep.with_surrogate(z + s > 0, jax.nn.sigmoid(z + s)))

    problem = ep.Problem(
        lambda s: (s[0] - 0.2) ** 2 + (s[1] + 0.2) ** 2,
        ineq=lambda s: jnp.abs(rate(s[0]) - rate(s[1])) - 0.03,
    )
    result = ep.solve(problem, np.zeros(2))
    assert result.feasible
    assert result.status != ep.Status.INFEASIBLE
