"""Standard errors and `confidence`, against closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import epsmd_jax as ep

KEY, KEYS = jax.random.key(0), jax.random.split(jax.random.key(0), 60)


@pytest.mark.slow
def test_errors_of_a_mean_a_quantile_and_a_sampled_bound():
    def loss(x, z):
        return (x[0] - 3 * z[0]) ** 2 + jnp.abs(x[1] - z[1]) + (x[2] - 5) ** 2 + x[3]

    def sample(key):
        return jax.random.normal(key, (3,))

    problem = ep.Problem(
        ep.Expectation(loss, sample, independent=True),
        ineq=ep.Expectation(lambda x, z: {"cap": x[2] - 2 * z[2]}, sample),
        domain=ep.Box([-9, -9, -9, 0], 9),
    )

    def errors(key):
        return ep.standard_errors(problem, ep.solve(problem, np.ones(4), key=key, max_draws=10_000))

    found = jax.tree.map(lambda a: 100 * a.mean(axis=0), jax.jit(jax.vmap(errors))(KEYS[:4]))
    assert_allclose(found.x, [3, (np.pi / 2) ** 0.5, 2, 0], rtol=0.1, atol=1e-6)
    assert_allclose(found.ineq_multipliers["cap"], 4, rtol=0.1)
    assert_allclose(found.objective, (2 * 81 + 1 - 2 / np.pi + 400) ** 0.5, rtol=0.1)


def test_errors_of_a_regression_on_rows_are_whites():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(3000, 2)) * [1, 50]
    targets = inputs @ [1, 2] + inputs[:, 0] * random.normal(size=3000)
    problem = ep.Problem(ep.Minibatch(lambda w, a, b: jnp.mean((a @ w - b) ** 2), 16))
    result = ep.solve(problem, [0, 0], args=(inputs, targets), key=KEY)
    influence = np.linalg.pinv(inputs) * (targets - inputs @ np.asarray(result.x))
    found = ep.standard_errors(problem, result, args=(inputs, targets))
    assert_allclose(found.x, np.linalg.norm(influence, axis=1), rtol=0.15)
    short = ep.solve(problem, [0, 0], args=(inputs, targets), key=KEY, max_steps=1)
    assert np.isnan(ep.standard_errors(problem, short, args=(inputs, targets)).x).all()


def below(threshold, scores):
    return jnp.mean(ep.with_surrogate(scores < threshold, jax.nn.sigmoid(4 * (threshold - scores))))


# The highest threshold with at most a fifth of the scores below it.
COUNT = ep.Problem(
    lambda t, scores: -t,
    ineq=ep.Minibatch(lambda t, s: below(t, s) - 0.2, 32),
    domain=ep.Box(-4, 4),
)
ADAM = ep.ProxLinear(optimizer=optax.adam(optax.cosine_decay_schedule(0.05, 300)))
ENTRANCES = {
    "default": lambda s, **o: ep.solve(COUNT, 0.0, args=(s,), key=KEY, **o),
    "optimiser": lambda s, **o: ep.solve(
        COUNT, 0.0, args=(s,), key=KEY, method=ADAM, max_steps=300, **o
    ),
    "restore": lambda s, **o: ep.restore(COUNT, 0.0, args=(s,), **o),
}


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.slow
def test_a_count_holds_on_the_population_with_little_to_spare(entrance):
    scores = np.random.default_rng(0).normal(size=(60, 3000))
    results = jax.vmap(lambda s: ENTRANCES[entrance](s, confidence=0.95))(scores)
    rates = scipy.stats.norm.cdf(results.x)
    assert results.feasible.all()
    assert np.mean(rates <= 0.2) >= 0.9
    assert 0.16 < rates.mean() < 0.19


@pytest.mark.parametrize("entrance", ["default", "restore"])
def test_too_little_data_has_its_own_status(entrance):
    result = ENTRANCES[entrance](np.random.default_rng(0).normal(size=30), confidence=0.95)
    assert (result.status, result.feasible) == (ep.Status.TOO_LITTLE_DATA, False)
    assert "rows" in result.message


@pytest.mark.slow
def test_several_expectations_hold_together():
    problem = ep.Problem(
        lambda x: -jnp.sum(x),
        ineq=ep.Expectation(
            lambda x, z: x + z, lambda key: jax.random.normal(key, (5,)), independent=True
        ),
    )
    results = jax.vmap(
        lambda key: ep.solve(problem, np.zeros(5), key=key, confidence=0.9, max_draws=800)
    )(KEYS)
    assert results.success.all()
    assert results.draws.max() == 800
    assert np.mean(np.all(results.x <= 0, axis=1)) >= 0.82
    assert_allclose(results.x.mean(), -scipy.stats.norm.ppf(0.98) / 20, rtol=0.2)


@pytest.mark.slow
def test_a_plain_objective_never_sees_the_rows_that_are_held_out():
    """On pure noise no fit has an error below the noise's variance."""

    def error(w, inputs, labels):
        return jnp.mean((inputs @ w - labels) ** 2)

    problem = ep.Problem(error, ineq=ep.Minibatch(lambda *a: error(*a) - 1, 32))
    for seed in range(5):
        table = np.random.default_rng(seed).normal(size=(150, 81))
        rows = table[:, 1:], table[:, 0]
        assert not ep.solve(problem, np.zeros(80), args=rows, key=KEY, confidence=0.95).feasible


def rate_in_a_group(cap, unit=1.0):
    def excess(t, scores, members):
        return unit * (jnp.sum(members & (scores < t)) / jnp.sum(members) - cap)

    return ep.Problem(lambda t, *_: -t, ineq=ep.Minibatch(excess, 256), domain=ep.Box(-4, 4))


def group(seed, share, rows=3000):
    random = np.random.default_rng(seed)
    return random.normal(size=rows), random.random(rows) < share


@pytest.mark.slow
def test_a_rare_event_in_a_small_group_is_not_certified_and_the_message_says_what_would_do():
    problem = rate_in_a_group(0.02)
    for seed in range(8):
        scores, members = rows = group(seed, 0.03)
        result = ep.solve(problem, 0.0, args=rows, key=KEY, confidence=0.95)
        assert result.status == ep.Status.TOO_LITTLE_DATA
        assert np.mean(scores[members] < result.x) <= 0.02
        assert result.x > -3.5
        # By the rule of three, no fewer than 3 / 0.02 members must be held out.
        needed = int(re.search(r"([\d,]+) rows", result.message)[1].replace(",", ""))
        assert 15_000 <= needed <= 300_000


def test_confidence_does_not_depend_on_units():
    answers = [
        ep.solve(rate_in_a_group(0.2, unit), 0.0, args=group(0, 0.5), key=KEY, confidence=0.95)
        for unit in (1e-3, 1.0, 1e3)
    ]
    assert all(result.success for result in answers)
    assert_allclose([result.x for result in answers], answers[1].x, rtol=1e-3)
    assert 0.1 < scipy.stats.norm.cdf(answers[1].x) < 0.2


def test_errors_under_confidence_are_those_of_the_held_out_rows():
    """The answer is the held-out mean less a margin, and 1,000 rows are held out."""
    problem = ep.Problem(lambda t, _: -t, ineq=ep.Minibatch(lambda t, s: t - jnp.mean(s), 32))
    rows = (np.random.default_rng(1).normal(size=3000),)
    result = ep.solve(problem, 0.0, args=rows, key=KEY, confidence=0.95)
    assert_allclose(ep.standard_errors(problem, result, args=rows).x, 1000**-0.5, rtol=0.2)


def test_confidence_refuses_an_equality_that_would_see_the_held_out_rows():
    problem = ep.Problem(
        lambda t, _: -t, eq=lambda t, s: t - jnp.mean(s), ineq=ep.Minibatch(below, 32)
    )
    with pytest.raises(ValueError, match="`eq` would fit"):
        ep.solve(problem, 0.0, args=(np.ones(99),), key=KEY, confidence=0.95)


def test_a_rate_that_jax_adds_up_in_float32_converges_in_float64():
    overtopped = ep.Minibatch(lambda height, levels: jnp.mean(levels > height) - 0.05, 64)
    wall = ep.Problem(lambda height, _: 1200 * height, ineq=overtopped, domain=ep.Box(0, 2e4))
    floods = scipy.stats.gumbel_r(3000, 400)
    for seed in range(6):
        levels = floods.rvs(1500, random_state=seed)
        result = ep.solve(wall, 3000.0, args=(levels,), key=KEY, confidence=0.95, max_steps=200)
        assert result.success
        assert 0.015 < floods.sf(result.x) < 0.06
