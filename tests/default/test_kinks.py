"""Exact problems whose minimum lies on a kink. Each has a closed form, or an answer from cvxpy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.problems import kinked

TARGET = np.array([3.0, -2.0, 0.5, 0.2, -0.1])
L1_BUDGET = ep.Problem(
    lambda x, radius: jnp.sum((x - TARGET.astype(x.dtype)) ** 2),
    ineq=lambda x, radius: jnp.sum(jnp.abs(x)) - radius,
)
MEDIAN = ep.Problem(lambda x, points: jnp.sum(jnp.abs(x[None] - points)))


def within(radius, dtype=float, **options):
    return ep.solve(L1_BUDGET, jnp.zeros(5, dtype), args=(radius,), **options)


def test_an_l1_inequality_ends_at_the_soft_threshold(dtype):
    result = within(3.0, dtype)
    assert result.success
    assert_allclose(result.x, [2, -1, 0, 0, 0], atol=1e-7 if dtype == jnp.float64 else 1e-4)
    assert_allclose(result.ineq_multipliers, 2, rtol=1e-3)


@pytest.mark.parametrize(
    "name",
    kinked.PROBLEMS,
)
def test_the_optimum_is_reached_quickly_and_certified(name):
    problem, start, optimum = kinked.PROBLEMS[name]()
    result = ep.solve(problem, start, max_steps=500)
    assert result.success
    assert result.violation <= 1e-9
    assert_allclose(result.objective, optimum(), rtol=1e-6)


def test_unbounded_along_a_crease_is_no_success():
    matrices = kinked.symmetric_matrices(8, 5, 0)
    matrices[0] -= 20 * np.eye(5) - matrices[1] + matrices[0]
    problem = ep.Problem(
        lambda x: jnp.linalg.eigvalsh(jnp.tensordot(x, matrices, 1))[-1],
        eq=lambda x: jnp.sum(x) - 1,
    )
    assert ep.solve(problem, np.full(8, 0.1)).status == ep.Status.DIVERGING


def test_a_kink_on_a_domain_that_is_only_a_projection():
    domain = ep.Projection(optax.projections.projection_non_negative)
    result = ep.solve(
        ep.Problem(lambda x: jnp.sum((x - TARGET) ** 2 + 2 * jnp.abs(x - 1)), domain=domain),
        np.zeros(5),
    )
    assert result.success
    assert_allclose(result.x, [2, 0, 1, 1, 0.9], atol=1e-5)


def test_a_jump_is_not_taken_for_a_kink():
    # Just below the jump the objective is 6, and falls to the left.
    result = ep.solve(ep.Problem(lambda x: x**2 + jnp.where(x < 1, 5.0, 0.0)), 1.2)
    assert not result.success or np.isclose(result.objective, [1, 5]).any()


def test_a_kink_that_cannot_be_seen_is_no_false_success():
    def hidden(x):
        return jax.lax.cond(x[0] > x[1], lambda: x[0] - x[1], lambda: x[1] - x[0])

    result = ep.solve(ep.Problem(lambda x: 10 * hidden(x) + (x[0] - 3) ** 2), [0, 1], max_steps=300)
    assert not result.success or np.allclose(result.x, 3, atol=1e-5)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-2, 1.0, 1e3]))
def test_least_absolute_deviations_find_the_median(seed, scale):
    points = scale * np.random.default_rng(seed).normal(size=(9, 3))
    result = ep.solve(MEDIAN, np.zeros(3), args=(points,))
    assert_allclose(result.x, np.median(points, axis=0), atol=1e-6 * scale)


def test_it_follows_a_narrow_crease():
    result = ep.solve(ep.Problem(lambda x: 10 * jnp.abs(x[0] - x[1]) + (x[0] - 3) ** 2), [0, 1])
    assert result.success
    assert_allclose(result.x, 3, atol=1e-5)


def test_a_run_in_pieces_equals_an_unbroken_one():
    cut = within(3.0, max_steps=9)
    assert cut.status == ep.Status.OUT_OF_STEPS
    chex.assert_trees_all_close(within(3.0, state=cut.state).x, within(3.0).x, atol=1e-12)


def test_a_run_resumed_on_a_tighter_bound_meets_it():
    for state in (within(3.0).state, within(3.0, max_steps=9).state):
        result = within(2.0, state=state, max_steps=20_000)
        assert result.success
        assert_allclose(result.x, [1.5, -0.5, 0, 0, 0], atol=1e-7)


def test_smooth_and_infeasible_members_keep_their_own_status():
    batch = jax.vmap(within)(jnp.array([3.0, 10.0, -1.0]))
    assert batch.status.tolist() == [ep.Status.CONVERGED, ep.Status.CONVERGED, ep.Status.INFEASIBLE]
    assert_allclose(batch.violation[2], 1, atol=1e-6)


def test_narrow_kinks_far_from_zero_do_not_excuse_a_wrong_answer_in_float32():
    signal = np.repeat([200.0, 260, 180], 20) + 8 * np.random.default_rng(1).normal(size=60)
    problem = ep.Problem(
        lambda x: jnp.abs(jnp.diff(x)).sum(),
        ineq=lambda x: jnp.linalg.norm(x - np.float32(signal)) - 60,
    )
    result = ep.solve(problem, np.zeros(60, np.float32))
    assert_allclose(result.objective, 125.29091, rtol=1e-3)  # From Clarabel.


@pytest.mark.parametrize(
    "size",
    [
        lambda r: jnp.sign(r) * r,
        lambda r: jnp.sqrt(r**2),
        lambda r: jax.lax.cummax(jnp.stack([r, -r, r / 2]))[2],
        lambda r: -jax.lax.cummin(jnp.stack([r, -r, r / 2]), reverse=True)[0],
    ],
    ids=["sign", "root", "cummax", "cummin"],
)
def test_other_ways_to_write_an_absolute_value(size):
    points = np.array([1.0, 2, 7, 30, 500])
    result = ep.solve(ep.Problem(lambda x: jnp.sum(size(x - points))), 0.0)
    assert result.success
    assert_allclose(result.x, 7, atol=1e-5)


def test_a_level_far_from_zero_is_fitted_to_the_precision_at_hand(dtype):
    # Total variation moves each of two levels by the weight over twice their length.
    signal = np.repeat([1200, 1500], 40).astype(dtype)
    problem = ep.Problem(lambda x: jnp.sum((x - signal) ** 2) + 2000 * jnp.abs(jnp.diff(x)).sum())
    result = ep.solve(problem, signal)
    assert result.success
    assert_allclose(
        result.objective, 80 * 25**2 + 2000 * 250, rtol=1e-8 if dtype == jnp.float64 else 2e-4
    )
