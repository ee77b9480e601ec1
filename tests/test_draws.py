"""Scrambled Sobol draws: each has its sampler's distribution, and together they are even."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax import random
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import epsmd_jax as ep
from epsmd_jax._src.sampling import rotation, sobol
from epsmd_jax._src.sampling.random_bits import Sampler

KEY = random.key(0)


def draws(sample, key=KEY, size=2048, most=sobol.MOST_DIMENSIONS):
    sampler = Sampler(sample, key, most)
    own, scrambling = random.split(key)
    points = sobol.block_of_points(scrambling, jnp.int32(0), size, max(sampler.count, 1), size)
    return jax.vmap(sampler)(random.split(own, size), *points)


def test_the_directions_give_scipys_points():
    rows, points = sobol.directions(300), np.zeros((1, 300), np.uint32)
    for row in rows[:13]:
        points = np.concatenate([points, points ^ row])
    gray = np.arange(2**13) ^ (np.arange(2**13) >> 1)
    assert_array_equal(
        points[gray] / 2**32, scipy.stats.qmc.Sobol(300, scramble=False).random(2**13)
    )


@given(st.integers(0, 2**31 - 1), st.integers(0, 1000))
def test_every_block_has_one_point_in_each_slice_and_square(seed, number):
    high, _ = sobol.block_of_points(random.key(seed), jnp.int32(number), 64, 5, 2**16)
    assert_array_equal(np.sort(high >> 26, axis=0).T, [np.arange(64)] * 5)
    assert len(np.unique(high[:, :2] >> 29, axis=0)) == 64


SHARES = np.array([0.2, 0.5, 0.3])
ARGUMENTS = {
    **dict.fromkeys(("normal", "uniform", "exponential", "laplace", "logistic", "cauchy"), ()),
    **dict.fromkeys(("gumbel", "maxwell", "rademacher", "lognormal", "bits"), ()),
    **dict.fromkeys(("gamma", "loggamma", "chisquare", "t", "pareto", "poisson", "wald"), (2.5,)),
    **dict.fromkeys(("bernoulli", "geometric", "rayleigh", "generalized_normal"), (0.3,)),
    **dict.fromkeys(("beta", "f", "truncated_normal", "weibull_min"), (1.0, 2.5)),
    **dict.fromkeys(("ball", "orthogonal", "permutation", "choice"), (3,)),
    **dict.fromkeys(("categorical", "dirichlet"), (SHARES,)),
    "double_sided_maxwell": (1.0, 2.0, (1,)),
    "binomial": (30, 0.4),
    "multinomial": (9, SHARES),
    "multivariate_normal": (SHARES, np.eye(3) + 0.5),
    "randint": ((), 0, 7),
    "triangular": (0.0, 1.0, 3.0),
}


@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.slow
def test_a_sampler_keeps_its_distribution(name):
    def sample(key):
        with jax.numpy_rank_promotion("allow"):
            draw = jnp.ravel(getattr(random, name)(key, *ARGUMENTS[name])).astype(float)
        return draw @ jnp.arange(1.0, draw.size + 1) ** 2

    def both():
        return draws(sample), jax.vmap(sample)(random.split(random.key(1), 2048))

    assert scipy.stats.ks_2samp(*jax.jit(both)(), method="asymp").pvalue > 1e-3


def test_one_point_is_uniform_over_scramblings(dtype):
    def first(key):
        return draws(lambda k: random.uniform(k, (3,), dtype), key, size=2)[0]

    points = np.array(jax.jit(jax.vmap(first))(random.split(KEY, 4000)), float)
    assert scipy.stats.kstest(points.sum(axis=1) % 1, "uniform").pvalue > 1e-3
    assert_allclose(np.cov(points.T), np.eye(3) / 12, atol=0.006)


@pytest.mark.parametrize("most", [2, 100])
def test_a_key_that_is_used_twice_gives_the_same_numbers(most):
    def sample(key):
        first, second, third = random.split(key, 3)
        looped = jax.lax.scan(lambda c, _: (c, random.normal(third)), 0, length=1)[1][0]
        return [
            (random.normal(first, (4,))[:3], random.normal(first, (3,))),
            (random.normal(second), random.normal(random.fold_in(key, 1))),
            (random.normal(third), looped),
        ]

    pairs = jax.jit(lambda: draws(sample, most=most))()
    for one, other in pairs:
        assert_allclose(one, other, rtol=1e-12)
    columns = np.column_stack([one for one, _ in pairs])
    assert_allclose(np.cov(columns.T), np.eye(5), atol=0.12)
    assert np.abs(columns[:, 0].mean()) < 2e-3


def fitting(**options):
    def sample(key):
        level, noise = random.split(key)
        return random.exponential(level) + random.normal(noise, (3,))

    return ep.Problem(ep.Expectation(lambda x, z: jnp.sum((x - z) ** 2), sample, **options))


@pytest.mark.slow
def test_the_mean_is_far_more_accurate_and_its_error_says_so(dtype):
    for independent, (least, most) in ((False, (1e-6, 2e-4)), (True, (7e-3, 9e-3))):
        problem = fitting(independent=independent)
        result = ep.solve(problem, np.zeros(3, dtype), key=KEY)
        errors = ep.standard_errors(problem, result).x
        assert result.success
        assert np.all((least < errors) & (errors < most))
        assert np.all(np.abs(result.x - 1) < 4 * errors)


@pytest.mark.slow
def test_a_batch_of_seeds_has_a_scrambling_each():
    keys = random.split(KEY, 8)
    batch = jax.vmap(lambda key: ep.solve(fitting(), np.zeros(3), key=key, max_draws=3000))(keys)
    assert batch.draws.tolist() == [2048] * 8
    assert 1e-5 < batch.x.std(axis=0).min() < np.abs(batch.x - 1).max() < 5e-3


@hypothesis.given(st.integers(0, 2**16), st.sampled_from([np.float32, np.float64]))
@pytest.mark.slow
def test_turned_bits_are_still_independent_and_uniform(seed, dtype):
    random = np.random.default_rng(seed)
    bits, axis = random.integers(0, 2**32, (4000, 3), np.uint32), random.normal(size=3)
    axis /= np.linalg.norm(axis)
    turned = np.asarray(rotation.turned(jnp.asarray(bits), jnp.asarray(axis, dtype)))
    normals = stats.norm.ppf((turned + 0.5) / 2**32)
    assert_allclose(np.cov(normals.T), np.eye(3), atol=0.11)
    assert stats.chisquare(np.bincount(turned.ravel() % 16)).pvalue > 1e-5
    assert_allclose(abs(normals @ axis), abs(stats.norm.ppf((bits[:, 0] + 0.5) / 2**32)), atol=0.05)


@pytest.mark.parametrize("beside_rows", [False, True])
def test_a_kink_across_many_coordinates_is_turned_to(beside_rows):
    slopes = np.linspace(1, 2, 12) / np.linalg.norm(np.linspace(1, 2, 12))
    tail = ep.Expectation(
        lambda t, z, _: t + jnp.maximum(slopes @ z - t, 0) / 0.05,
        lambda key: jax.random.normal(key, (12,)),
    )
    problem = ep.Problem(tail, ineq=ep.PerRow(lambda t, caps: t - caps, 8) if beside_rows else None)
    options, keys = (
        {"args": (np.linspace(3, 4, 20),), "max_draws": 4096},
        map(jax.random.key, range(4)),
    )
    results = [ep.solve(problem, 0.0, key=key, **options) for key in keys]
    found = [result.x for result in results]
    assert all(result.success for result in results)
    # As many independent draws would leave a standard error of 0.033.
    assert_allclose(found, stats.norm.ppf(0.95), atol=0.004)


@pytest.mark.parametrize("power", range(6, 17))
def test_no_product_of_two_joint_normals_is_worse_than_under_plain_draws(power):
    """Under Owen's scrambling, the covariance of two points depends on the digits that they
    share."""
    rows = sobol.directions(sobol.joint_dimensions(2**power))
    points = np.zeros_like(rows[:1])
    for row in rows[:power]:
        points = np.concatenate([points, points ^ row])
    edges = (scipy.stats.norm.ppf(np.linspace(0, 1, 2**k + 1)) for k in range(power + 2))
    explained = [np.sum(np.diff(scipy.stats.norm.pdf(at)) ** 2) * (at.size - 1) for at in edges]
    by_digits = 2 * np.array(explained[:-1]) - explained[1:]
    covariances = by_digits[32 - np.frexp(points[1:])[1]]
    assert 1 + np.tril(covariances.T @ covariances, -1).max() <= 1.01


@pytest.mark.parametrize(("size", "count"), [(1024, 402), (8192, 4096)])
@pytest.mark.slow
def test_no_two_of_many_dimensions_go_together(size, count):
    high, _ = sobol.block_of_points(KEY, jnp.int32(0), size, count, size)
    assert_array_equal(np.sort(high[:, -1] >> 33 - size.bit_length()), np.arange(size))
    normals = scipy.stats.norm.ppf((np.asarray(high) + 0.5) / 2**32).astype(np.float32)
    products = (normals.T @ normals)[np.triu_indices(count, 1)] / size**0.5
    assert products.std() < 1.02
    assert np.abs(products).max() < 6.5  # Of 8 million plain products, one in a thousand runs.
