"""Exact problems whose minimum lies on a kink. Each has a closed form."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep

TARGET = np.array([3.0, -2.0, 0.5, 0.2, -0.1])
L1_BUDGET = ep.Problem(
    lambda x, radius: jnp.sum((x - TARGET.astype(x.dtype)) ** 2),
    ineq=lambda x, radius: jnp.sum(jnp.abs(x)) - radius,
)
MEDIAN = ep.Problem(lambda x, points: jnp.sum(jnp.abs(x[None] - points)))


def within(radius, dtype=float, **options):
    return ep.solve(L1_BUDGET, jnp.zeros(5, dtype), args=(radius,), **options)


def test_an_l1_inequality_ends_feasible_at_the_soft_threshold(dtype):
    result = within(3.0, dtype)
    assert_allclose(result.x, [2, -1, 0, 0, 0], atol=3e-3)
    assert_allclose(result.objective, 2.3, rtol=1e-5)
    assert (result.status, result.feasible) == (ep.Status.STALLED, True)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-2, 1.0, 1e3]))
def test_least_absolute_deviations_find_the_median(seed, scale):
    points = scale * np.random.default_rng(seed).normal(size=(9, 3))
    result = ep.solve(MEDIAN, np.zeros(3), args=(points,))
    assert_allclose(result.x, np.median(points, axis=0), atol=1e-6 * scale)


def test_it_follows_a_narrow_crease():
    result = ep.solve(ep.Problem(lambda x: 10 * jnp.abs(x[0] - x[1]) + (x[0] - 3) ** 2), [0, 1])
    assert_allclose(result.x, 3, atol=1e-3)
    assert not result.success or np.allclose(result.x, 3, atol=1e-5)
    assert result.objective < 19


def test_a_budget_that_ends_in_a_sweep_gives_a_feasible_point_and_can_go_on():
    cut = within(3.0, max_steps=1000)
    assert (cut.status, cut.feasible) == (ep.Status.OUT_OF_STEPS, True)
    assert_allclose(cut.objective, 2.3, rtol=1e-3)
    chex.assert_trees_all_equal(within(3.0, state=cut.state).x, within(3.0).x)


def test_a_run_resumed_on_a_tighter_bound_forgets_its_best_point():
    for state in (within(3.0).state, within(3.0, max_steps=1000).state):
        result = within(2.0, state=state, max_steps=20_000)
        assert result.feasible
        assert_allclose(result.x, [1.5, -0.5, 0, 0, 0], atol=3e-3)


def test_smooth_and_infeasible_members_keep_their_own_status():
    batch = jax.vmap(within)(jnp.array([3.0, 10.0, -1.0]))
    assert batch.status.tolist() == [ep.Status.STALLED, ep.Status.CONVERGED, ep.Status.INFEASIBLE]
    assert_allclose(batch.violation[2], 1, atol=1e-6)
