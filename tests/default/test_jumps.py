"""Comparisons inside a mean, against closed forms and Nelder–Mead on the same draws."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import epsmd_jax as ep
from bench import jumps
from bench.problems import adult, models

KEY = jax.random.key(0)
COMPAS = Path(os.environ.get("COMPAS", "compas.npz"))


@pytest.mark.parametrize(
    "fine",
    [lambda short: jnp.where(short, 100, 0), lambda short: 100 * short],
    ids=["where", "times"],
)
@pytest.mark.slow
def test_a_fixed_fine_for_a_shortage(fine, a_dtype):
    cost = ep.Expectation(lambda x, z: x + fine(30 + 5 * z > x), jax.random.normal)
    result = ep.solve(ep.Problem(cost, domain=ep.Box(0, None)), a_dtype(45), key=KEY)
    assert result.success
    assert_allclose(result.x, 30 + 5 * (2 * np.log(20 / (2 * np.pi) ** 0.5)) ** 0.5, rtol=2e-3)


@pytest.mark.parametrize("start", [0, 30, 1000])
def test_a_chance_constraint(start, a_dtype):
    risk = ep.Expectation(lambda x, z: (30 + 5 * z > x) - 0.05, jax.random.normal)
    result = ep.solve(ep.Problem(lambda x: x, ineq=risk), a_dtype(start), key=KEY)
    assert result.success
    assert_allclose(result.x, norm.ppf(0.95, 30, 5), rtol=1e-3)


@pytest.mark.slow
def test_a_joint_chance_constraint(a_dtype):
    risk = ep.Expectation(
        lambda x, z: jnp.any(30 + 5 * z > x) - 0.05, lambda key: jax.random.normal(key, (3,))
    )
    result = ep.solve(ep.Problem(jnp.sum, ineq=risk), np.full(3, 30, a_dtype), key=KEY)
    assert result.success
    assert_allclose(result.x, norm.ppf(0.95 ** (1 / 3), 30, 5), rtol=5e-3)
    assert_allclose(1 - norm.cdf(result.x, 30, 5).prod(), 0.05, atol=1e-3)


@pytest.mark.parametrize("name", jumps.MODELS)
@pytest.mark.slow
def test_a_model_with_jumps(name):
    result, excess, overrun = jumps.outcome(name, np.float64, KEY, max_draws=4096)
    assert result.success
    assert excess < 0.01
    assert overrun < 3


@pytest.mark.slow
def test_a_choice_by_all_of_several_comparisons_keeps_its_slope_under_jit():
    problem, start, *_ = jumps.MODELS["sealed_bid"]()
    result = jax.jit(lambda x: ep.solve(problem, x, key=KEY, max_draws=4096))(np.array(start))
    assert result.success
    assert_allclose(result.x, 1.6e6, rtol=0.03)


def test_a_count_of_rows_decides_feasibility():
    scores = np.random.default_rng(0).lognormal(10, 1, 1500)
    late = ep.Minibatch(lambda limit, s: jnp.sum(s > limit) / len(s) - 0.1, 32)
    result = ep.solve(ep.Problem(lambda limit, _: limit, ineq=late), 0.0, args=(scores,), key=KEY)
    assert result.success
    assert 0.095 < np.mean(scores > result.x) <= 0.1


@pytest.mark.parametrize(
    "loss",
    [lambda r: jnp.where(r > 0, 9 * r, -r), lambda r: (r > 0) * 9 * r - r * (1 - (r > 0))],
    ids=["where", "times"],
)
def test_branches_that_meet_keep_no_kernel(loss):
    values = np.random.default_rng(0).normal(size=301)
    pinball = ep.Minibatch(lambda x, v: jnp.mean(loss(v - x)), 32)
    result = ep.solve(ep.Problem(pinball), 0.0, args=(values,), key=KEY)
    assert result.success
    assert_allclose(result.x, np.sort(values)[270], rtol=1e-6)


@pytest.mark.parametrize(
    "hits",
    [lambda s: ep.with_surrogate(s > 0, jax.nn.sigmoid(s)), lambda s: s > 0],
    ids=["surrogate", "plain"],
)
def test_a_gap_between_two_counts(hits):
    z = 0.2 * norm.ppf((np.arange(200) + 0.5) / 200)
    problem = ep.Problem(
        lambda s: (s[0] - 0.2) ** 2 + (s[1] + 0.2) ** 2,
        ineq=lambda s: jnp.abs(jnp.mean(hits(z + s[0])) - jnp.mean(hits(z + s[1]))) - 0.03,
    )
    result = ep.solve(problem, np.zeros(2))
    assert result.success
    assert_allclose(result.x, [0.008, -0.008], atol=1e-3)


def test_an_optimiser_ends_on_the_best_threshold_that_a_count_allows():
    scores = np.random.default_rng(0).normal(size=1000)
    problem = ep.Problem(
        ep.Minibatch(lambda limit, s: jnp.mean((limit - s) ** 2), 64),
        ineq=ep.Minibatch(lambda limit, s: jnp.mean(s > limit) - 0.1005, 64),
    )
    method = ep.ProxLinear(optimizer=optax.adam(0.02))
    result = ep.solve(problem, 0.0, args=(scores,), key=KEY, method=method, max_steps=400)
    assert result.feasible
    assert_allclose(result.x, np.sort(scores)[-101], atol=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(not COMPAS.exists(), reason="needs the COMPAS data")
@pytest.mark.parametrize(("hidden", "most"), [(False, 0.625), (True, 0.591)])
def test_equalised_odds_on_compas(hidden, most):
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        data = models.compas(COMPAS)
        linear = {"w2": np.zeros(11, np.float32), "b2": np.float32(0)}
        for seed in range(3):
            start = adult.first_network(11, seed) if hidden else linear
            x = adult.train(start, data, seed, models.equalized_odds).x
            assert models.equalized_odds(x, *data).max() <= 1e-6
            assert adult.loss(x, *data) <= most
