"""Warm starts, smoothed answers and second stages."""

import cvxpy
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.peers import sample_average
from bench.problems import control, speed, two_stage

KEY = jax.random.key(0)
NEAREST = ep.Problem(
    lambda x, target: jnp.sum((x - target) ** 2), ineq=lambda x, _: x @ x - 1, domain=ep.Box(0, 5)
)
RAMP = ep.Problem(lambda y, _: y, ineq=lambda y, floor: floor - y, domain=ep.Box(0, None))
BEST_THREE = ep.Problem(lambda w, m: -m @ w, eq=lambda w, _: w.sum() - 1, domain=ep.Box(0, 0.4))


def nearest(target):
    return np.maximum(target, 0) / max(np.linalg.norm(np.maximum(target, 0)), 1)


def test_a_restart_from_its_own_answer_takes_two_steps(dtype):
    first = ep.solve(speed.HS71, dtype(speed.HS71_START), args=(dtype(40),))
    again = ep.solve(speed.HS71, first.x, args=(dtype(40),), warm_start=first)
    assert again.success
    assert again.steps <= 2
    assert_allclose(again.objective, 17.0140173, rtol=2e-6)


@hypothesis.given(st.integers(0, 2**16), st.sampled_from([1e-3, 0.1, 10, 1e4]))
def test_no_warm_start_changes_the_answer(seed, distance):
    old, change = 2 * np.random.default_rng(seed).normal(size=(2, 3))
    earlier, new = ep.solve(NEAREST, np.ones(3), args=(old,)), old + distance * change
    result = ep.solve(NEAREST, earlier.x, args=(new,), warm_start=earlier)
    assert result.success
    assert result.steps < 40
    assert_allclose(result.x, nearest(new), atol=1e-5)


def test_an_entry_that_the_last_run_left_all_but_zero_can_still_move(dtype):
    """A battery trades at new prices, in watts and watt-hours. Its last plan ended empty."""
    problem = ep.Problem(
        lambda z, prices: prices @ z["power"] + 1e-8 * jnp.sum(z["power"] ** 2),
        eq=lambda z, _: (z["charge"][0] - 6000, jnp.diff(z["charge"]) - z["power"]),
        domain={"charge": ep.Box(0, 13_500), "power": ep.Box(-5000, 5000)},
    )
    calm, prices = np.random.default_rng(0).uniform(1e-4, 4e-4, (2, 12)).astype(dtype)
    start = {"charge": np.zeros(13, dtype), "power": np.zeros(12, dtype)}
    earlier = ep.solve(problem, start, args=(calm,))
    # A spike makes the old multipliers useless. The last hour now pays for taking power.
    prices = 100 * np.append(prices[:-1], -prices[-1])
    start = jax.tree.map(lambda a: a.at[-3:].set(1e-11), earlier.x)
    result = ep.solve(problem, start, args=(prices,), warm_start=earlier)

    kilowatts = cvxpy.Variable(12)
    change = cvxpy.cumsum(kilowatts)
    cost = 1e3 * prices @ kilowatts + 1e-2 * cvxpy.sum_squares(kilowatts)
    limits = [change <= 7.5, change >= -6, cvxpy.abs(kilowatts) <= 5]
    least = cvxpy.Problem(cvxpy.Minimize(cost), limits).solve("CLARABEL")
    assert result.success
    assert_allclose(result.objective, least, rtol=1e-4)


def test_a_plan_at_rest_can_follow_a_new_target(dtype):
    problem = ep.Problem(
        lambda z, path: jnp.sum((z["x"] - path) ** 2) + 0.1 * jnp.sum(z["u"] ** 2),
        eq=lambda z, _: jnp.diff(z["x"], prepend=0) - z["u"],
    )
    x, u, path = np.random.default_rng(0).normal(size=(3, 8)).astype(dtype)
    at_rest = ep.solve(problem, {"x": x, "u": u}, args=(0 * path,))
    shifted = jax.tree.map(lambda a: np.roll(a, -1), at_rest.x)
    result = ep.solve(problem, shifted, args=(100 * path,), warm_start=at_rest)
    changes = np.eye(8) - np.eye(8, k=-1)
    assert result.success
    best = np.linalg.solve(np.eye(8) + 0.1 * changes.T @ changes, 100 * path)
    assert_allclose(result.x["x"], best, atol=0.1)


def test_a_warm_start_in_other_units_is_harmless(dtype):
    problem = ep.Problem(
        lambda x, prices, units: jnp.sum(prices * x / units - jnp.log(x / units)),
        ineq=lambda x, _, units: jnp.sum(x / units) - 30,
    )
    random, ones = np.random.default_rng(0), np.ones(5, dtype)
    for _ in range(10):
        old, new = random.uniform(0.5, 2, (2, 5)).astype(dtype)
        units = (1e10 ** random.uniform(0, 1, 5)).astype(dtype)
        earlier = ep.solve(problem, units, args=(old, units))
        result = ep.solve(problem, ones, args=(new, ones), warm_start=earlier)
        assert result.success
        assert_allclose(result.x, 1 / new, rtol=1e-2)


def test_a_failed_run_is_a_harmless_warm_start():
    failed = ep.solve(NEAREST, np.ones(3), args=(np.full(3, np.nan),))
    result = ep.solve(NEAREST, np.ones(3), args=(np.array([-1.0, 1, 2]),), warm_start=failed)
    assert_allclose(result.x, nearest(np.array([-1.0, 1, 2])), atol=1e-7)


@pytest.mark.slow
def test_warm_starts_in_a_batch_of_scans():
    def follow(targets):
        def tick(last, target):
            result = ep.solve(NEAREST, last.x, args=(target,), warm_start=last)
            return result, (result.x, result.steps)

        return jax.lax.scan(tick, first, targets)[1]

    paths = np.array([3.0, 4, -1]) + 0.01 * np.random.default_rng(0).normal(size=(2, 5, 3))
    first = ep.solve(NEAREST, np.ones(3), args=(paths[0, 0],))
    points, steps = jax.vmap(follow)(paths)
    assert_allclose(points, np.apply_along_axis(nearest, 2, paths), atol=1e-7)
    assert steps.max() < first.steps


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda r: {"warm_start": r.state}, "must be a result"),
        (lambda r: {"warm_start": r, "state": r.state}, "not both"),
        (lambda r: {"warm_start": r, "method": ep.Subgradient(0.1)}, "another problem or method"),
        (lambda _: {"smoothing": -1.0}, "`smoothing` must"),
        (lambda _: {"smoothing": 1.0, "method": ep.ProxLinear(optimizer=optax.sgd(1))}, "barrier"),
    ],
)
def test_mistakes(options, words):
    result = ep.solve(RAMP, 1.0, args=(0.5,))
    with pytest.raises((TypeError, ValueError), match=words):
        ep.solve(RAMP, 1.0, args=(0.5,), **options(result))


@hypothesis.given(st.integers(0, 2**16), st.sampled_from([1e-6, 1e-2, 10]))
def test_smoothing_keeps_within_its_gap(seed, gap):
    gains = np.random.default_rng(seed).normal(size=10)
    result = ep.solve(BEST_THREE, np.zeros(10), args=(gains,), smoothing=gap)
    assert result.success
    assert 0 < result.objective + np.sort(gains)[-3:] @ [0.2, 0.4, 0.4] <= gap


def test_a_smoothed_ramp_to_second_order():
    def closed_form(floor, gap):
        return (floor + gap + jnp.hypot(floor, gap)) / 2

    def solved(floor, gap):
        return ep.solve(RAMP, 1.0, args=(floor,), smoothing=gap).x

    def orders(f):
        first = jax.value_and_grad(f, (0, 1))
        return jax.tree.leaves(
            jax.jit(lambda t: jax.jvp(lambda t: first(t, 0.1), (t,), (1.0,)))(0.05)
        )

    assert_allclose(orders(solved), orders(closed_form), rtol=1e-4)


@pytest.mark.slow
def test_a_near_tie_has_a_derivative():
    def mix(gains):
        result = ep.solve(BEST_THREE, np.full(10, 0.1, np.float32), args=(gains,))
        return result.x @ np.arange(10, dtype=np.float32)

    gains = np.float32([0.1, 0.09, 0.08, 0.08 - 1e-6, 0.05, 0.04, 0.03, 0.02, 0.01, 0])
    assert_allclose(jax.grad(mix)(gains), 0, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [None, 1e-6])
def test_a_failed_member_can_be_masked_out_of_a_gradient(smoothing):
    capped = ep.Problem(RAMP.objective, ineq=RAMP.ineq, domain=ep.Box(0, 1))

    def total(shift):
        solve = jax.vmap(lambda floor: ep.solve(capped, 0.5, args=(floor,), smoothing=smoothing))
        result = solve(np.array([0.3, 2.0]) + shift)
        return jnp.sum(jnp.where(result.success, result.x, 0))

    assert_allclose(jax.grad(total)(0.0), 1, rtol=1e-6)


@pytest.mark.slow
def test_an_infeasible_second_stage_is_named():
    capped = ep.Problem(RAMP.objective, ineq=RAMP.ineq, domain=ep.Box(0, 1))
    problem = ep.Problem(lambda x: x**2 + ep.solve(capped, 0.5, args=(3 - x,)).objective)
    result = ep.solve(problem, 0.0)
    assert result.status == ep.Status.NOT_FINITE
    assert "inner `solve` may be infeasible" in result.message


@pytest.mark.slow
def test_a_minimum_on_a_second_stages_kink():
    problem = ep.Problem(lambda x: x + 3 * ep.solve(RAMP, 0.5, args=(2 - x,)).objective)
    result = ep.solve(problem, 0.0)
    assert result.success
    assert_allclose(result.x, 2, rtol=1e-6)


@pytest.mark.slow
def test_the_farmer_matches_highs():
    farmer = two_stage.farmer()
    result = ep.solve(farmer.problem(), farmer.start, key=KEY, max_draws=1024)
    scenarios = sample_average.same_draws(farmer.problem(), farmer.start, 1024)(KEY)
    assert result.success
    assert_allclose(result.objective, farmer.by_highs(scenarios).fun, rtol=1e-4)
    assert_allclose(result.x, [135.8, 85.1, 279.1], atol=0.5)


@pytest.mark.sparse
@pytest.mark.slow
def test_a_closed_loop_takes_few_steps_in_float32():
    """First come rows with room to spare, then negative curvature that the rows forbid."""
    with jax.enable_x64(False):
        car, random = control.car(), np.random.default_rng(0)
        result = ep.solve(car.problem(), car.first_plan(), args=(car.state,))
        state = car.state
        for _ in range(28):
            state = np.array(car.advance(np, state, np.array(result.x[0], float)))
            state += car.shocks * random.normal(size=state.size)
            guess = control.shifted(result.x)
            result = ep.solve(car.problem(), guess, args=(state,), warm_start=result)
            assert result.success
            assert result.steps <= 15
