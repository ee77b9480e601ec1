"""Rounded kinks, patterns and checkpoints stand in for a problem, and must never mislead."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import special, stats
from numpy.testing import assert_allclose

import epsmd_jax as ep
from epsmd_jax._src.smoothing import kinks
from epsmd_jax._src.smoothing.smooth_functions import Width

KEY = jax.random.key(0)


def solved(objective, start, **constraints):
    result = ep.solve(ep.Problem(objective, **constraints), start, max_steps=1000)
    assert result.success, result
    return result


def count_sites(function, x=1.0):
    return len(jax.eval_shape(lambda z: kinks.sites_of(function, z, 32)[1], x))


def smoothed(function, x, size):
    width = Width(jnp.asarray(size), jnp.zeros(()))
    return kinks.smoothed(function, x, [width] * count_sites(function, x), 32)[1]


def test_a_guard_has_no_say_where_it_is_not_taken():
    assert_allclose(solved(lambda x: jnp.where(x > 0, (x - 1) ** 2, 1e20), 2.0).x, 1)
    guarded = solved(lambda x: jnp.where(x > 0, x - jnp.log(x), 1e6), np.float32(2))
    assert_allclose(guarded.x, 1, rtol=1e-3)


def test_a_cap_that_means_none_does_not_blur_the_others():
    caps = np.array([3, 1e20])
    result = solved(lambda x: jnp.sum(0.1 * x**2 - 2 * jnp.minimum(x, caps)), np.ones(2))
    assert_allclose(result.x, [3, 10], rtol=1e-6)


def test_fits_in_raw_units():
    t = np.linspace(0, 1e5, 21)
    y = np.exp(-3 * t / 1e5)
    minimax = solved(lambda c: jnp.max(jnp.abs(jnp.polyval(c, t) / y - 1)), np.zeros(5))
    assert_allclose(minimax.objective, 0.0036193, rtol=2e-5)
    t, y = np.float32(100 * t), np.float32(y)
    least = solved(lambda c: jnp.sum(jnp.abs(c[0] * t + c[1] - y)), np.zeros(2, np.float32))
    assert_allclose(least.objective, 1.68057, rtol=1e-4)


def test_a_false_sparsity_pattern_is_not_used():
    weights = np.eye(14)
    weights[0, 1] = 1
    result = solved(
        lambda x: jnp.sum((x - 1) ** 2),
        np.zeros((14, 14)),
        eq=lambda x: jnp.einsum("ij,ji->", weights, x),
    )
    assert_allclose(result.objective, 15)


def test_a_function_whose_pattern_cannot_be_found():
    target = np.arange(200.0)
    result = solved(
        lambda x: jnp.sum((jnp.take_along_axis(x, jnp.argsort(x), 0) - target) ** 2), target / 2
    )
    assert_allclose(result.x, target, atol=1e-6)


def test_a_stored_verdict_is_not_taken_on_trust(tmp_path):
    for c in (0.01, 0.1):
        problem = ep.Problem(lambda x, c=c: (x - 1000) ** 2 + c * x**2)
        result = ep.solve(problem, np.float32(0), checkpoint=tmp_path)
        assert result.success
        assert_allclose(result.x, 1000 / (1 + c), rtol=1e-5)


@pytest.mark.parametrize("cap", [0.5, 2.0])
def test_a_state_is_judged_on_the_constraints_as_they_are_now(cap):
    problem = ep.Problem(lambda x, _: (x - 3) ** 2, ineq=lambda x, cap: x - cap)
    first = ep.solve(problem, 0.0, args=(1.0,))
    later = ep.solve(problem, 0.0, args=(cap,), state=first.state, max_steps=int(first.steps))
    assert not later.success


@pytest.mark.slow
def test_counts_and_loop_bounds_keep_their_meaning():
    rates = np.array([[-1.0, 1], [0, -2]])
    assert_allclose(solved(lambda k: -jax.scipy.linalg.expm(k * rates)[0, 1], 1.0).x, np.log(2))


@given(st.integers(-300, 300), st.floats(0.01, 2))
def test_a_count_sees_the_true_value_of_a_rounded_one(hundredths, size):
    def counted(x):
        hinge = jnp.maximum(x, 0)
        return hinge, (hinge > 0) + jnp.floor(3 * hinge)

    x = jnp.asarray(hundredths / 100)
    hinge, count = smoothed(counted, x, size)
    assert count == counted(x)[1]
    assert_allclose(hinge, (x + np.hypot(x, size)) / 2, atol=1e-12)


def test_a_switch_on_a_clock_is_no_kink():
    def cost(controls):
        def tick(carry, _):
            clock, total = carry
            return (clock + 0.25, total + jnp.where(clock < 0.5, *controls)), total

        return (jax.lax.scan(tick, (0.0, 0.0), length=3)[0][1] - 6) ** 2 + controls @ controls

    assert count_sites(cost, np.ones(2)) == 0
    assert_allclose(solved(cost, np.zeros(2)).x, [2, 1])


KNOTS = np.array([0.0, 10, 20, 40])
TARIFFS = np.array([[0.0, 10, 40, 160], [0, 20, 60, 200], [0, 15, 65, 225]])


def dispatch(total_cost):
    problem = ep.Problem(total_cost, eq=lambda p: jnp.sum(p) - 45, domain=ep.Box(0, 40))
    return ep.solve(problem, np.array([5.0, 15, 25]), max_steps=1000)


def by_table(p):
    return sum(jnp.interp(p[i], KNOTS, TARIFFS[i]) for i in range(3))


def by_branches(p):
    def cost(p, costs):
        def line(i):
            slope = (costs[i + 1] - costs[i]) / (KNOTS[i + 1] - KNOTS[i])
            return lambda: costs[i] + slope * (p - KNOTS[i])

        return jax.lax.cond(p < 10, line(0), lambda: jax.lax.cond(p < 20, line(1), line(2)))

    return sum(cost(p[i], TARIFFS[i]) for i in range(3))


@pytest.mark.parametrize(
    "total_cost",
    [by_table, by_branches, lambda p: jax.vmap(jnp.interp, (0, None, 0))(p, KNOTS, TARIFFS).sum()],
)
@pytest.mark.slow
def test_tariffs(total_cost):
    result = dispatch(total_cost)
    assert result.success
    assert_allclose(result.objective, 95)


def test_a_kink_that_is_left_sharp_gives_an_honest_estimate():
    assert count_sites(ep.unrounded(by_table), np.ones(3)) == 0
    result = dispatch(ep.unrounded(by_table))
    assert result.objective - 95 <= max(10 * result.suboptimality, 1e-6)
    assert not result.success or np.isclose(result.objective, 95)


def test_a_staircase_is_no_minimum():
    result = ep.solve(ep.Problem(lambda x: jnp.floor(100 * x) ** 2), 3.005)
    assert not result.success
    assert result.suboptimality > 100


@pytest.mark.slow
@pytest.mark.parametrize("independent", [True, False])
@pytest.mark.once
def test_two_newsvendors_in_unlike_units(independent):
    def cost(orders, z, scales):
        return jnp.sum(orders - 10 * jnp.minimum(orders, scales * (5 + z)))

    def first_order(scales):
        result = ep.solve(problem, scales, args=(scales,), key=KEY)
        return result.x[0], result

    problem = ep.Problem(
        ep.Expectation(cost, lambda key: jax.random.normal(key, (2,)), independent=independent)
    )
    scales, quantile = np.array([1.0, 1000]), stats.norm.ppf(0.9)
    slope, result = jax.grad(first_order, has_aux=True)(scales)
    assert_allclose(slope[0], 5 + quantile, rtol=0.01)
    error = 0.3 / stats.norm.pdf(quantile) / np.sqrt(result.draws)
    found = ep.standard_errors(problem, result, args=(scales,)).x
    assert np.all(np.abs(result.x - scales * (5 + quantile)) < 4 * found)
    least, most = (0.85, 1.15) if independent else (0, 0.1)
    assert np.all((least * error * scales < found) & (found < most * error * scales))


def test_a_cond_on_a_draw_beside_a_kink():
    def cost(x, z):
        return jax.lax.cond(z > 0, lambda: 3 * jnp.abs(x - 1), lambda: jnp.abs(x + 1))

    result = ep.solve(ep.Problem(ep.Expectation(cost, jax.random.normal)), 0.0, key=KEY)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "function", [stats.norm.cdf, special.ndtri, lambda x: special.logsumexp(jnp.stack([x, -x]))]
)
def test_a_smooth_library_function_has_no_kink(function):
    assert count_sites(function, 0.3) == 0
    assert count_sites(lambda x: jnp.where(x > 0, function(x), jnp.abs(x)), 0.3) == 2


def test_a_kink_in_a_scan_keeps_its_checkpoint():
    def rollout(x):
        turn = jax.checkpoint(lambda c, _: (jnp.sum(jnp.abs(c * jnp.arange(999.0))), None))
        return jax.lax.scan(turn, x, length=50)[0]

    _, pullback = jax.vjp(lambda x: smoothed(rollout, x, 0.1), 1.0)
    assert max(map(np.size, jax.tree.leaves(pullback))) < 50 * 999


@pytest.mark.parametrize(
    "spread",
    [
        jnp.std,
        lambda x: jnp.linalg.norm(x - jnp.mean(x)) / 3**0.5,
        lambda x: jnp.sqrt(jnp.mean(jnp.diff(x) * jnp.diff(x))),
    ],
)
def test_a_norm_whose_tip_is_a_line(spread):
    target = np.array([0, 0.5, 1])
    result = solved(lambda x: 5 * spread(x) + jnp.sum((x - target) ** 2), np.array([0, 0.25, 1]))
    assert_allclose(result.x, 0.5, atol=1e-6)
