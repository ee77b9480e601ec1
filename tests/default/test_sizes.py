"""Starts and bounds whose magnitudes say nothing true about the answer's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep


def bowl(x, *_):
    return jnp.sqrt(1 + jnp.sum((x - 3) ** 2))


def budget(x, far):
    return [jnp.sum(x) - 4, x[0] - far]


@pytest.mark.parametrize("bits", [np.float32, np.float64])
@given(
    st.sampled_from([2, 4, 6, 9, 12, 20, 30]),
    st.booleans(),
    st.lists(st.integers(0, 30), min_size=2, max_size=2),
)
def test_far_bounds_and_tiny_starts_do_not_change_the_answer(bits, power, from_zero, smallness):
    far = bits(10.0**power)
    problem = ep.Problem(bowl, ineq=budget, domain=ep.Box(0 * far if from_zero else -far, far))
    start = bits([0 if digits == 30 else 10.0**-digits for digits in smallness])
    result = ep.solve(problem, start, args=(far,))
    assert result.success
    assert_allclose(result.x, 2, atol=1e-5 if bits is np.float64 else 1e-2)


def test_a_ball_far_larger_than_the_answer(dtype):
    result = ep.solve(ep.Problem(bowl, domain=ep.Ball(1e15)), jnp.zeros(2, dtype))
    assert result.success
    assert_allclose(result.x, 3, atol=1e-2)


def test_an_objective_that_is_all_but_linear_at_the_start():
    result = ep.solve(ep.Problem(lambda x: jnp.logaddexp(x - 30, 30 - x)), 0.0)
    assert result.success
    assert_allclose(result.x, 30, atol=1e-5)


@pytest.mark.parametrize(
    ("problem", "start", "answer"),
    [
        (ep.Problem(lambda x: x @ x - 6 * jnp.sum(x)), [1e-3, 1e-11], [3, 3]),
        (ep.Problem(lambda x: jnp.exp(x[0]) - x[0] + (x[1] - 3) ** 2), [40, 1], [0, 3]),
        (
            ep.Problem(
                lambda x: -x[0] - 2 * x[1],
                ineq=lambda x: [jnp.sum(x) - 4, x[1] - 3],
                domain=ep.Box(0, None),
            ),
            [1e-9, 1e-19],
            [1, 3],
        ),
    ],
    ids=["a tiny entry", "a steep start", "a tiny entry at a bound"],
)
def test_no_entry_is_left_behind(problem, start, answer, dtype):
    result = ep.solve(problem, jnp.array(start, dtype))
    assert result.success
    assert_allclose(result.x, answer, atol=1e-2)


def test_an_objective_that_falls_by_many_powers_in_float32_under_jit():
    problem = ep.Problem(lambda x, slope: jnp.exp(x[0]) - slope * x[0] + (x[1] - 3) ** 2)
    solve = jax.jit(lambda x, slope: ep.solve(problem, x, args=(slope,)))
    for slope in np.linspace(1, 9, 17, dtype=np.float32):
        result = solve(jnp.float32([40, 1]), slope)
        assert result.success
        assert_allclose(result.x, [np.log(slope), 3], atol=1e-2)


def test_tiny_variables_on_a_domain_that_is_only_a_projection(dtype):
    # Water-filling: every channel that gets power is filled to one level, here 4e-9.
    noise = np.array([1e-9, 2e-9, 9e-9], dtype)
    problem = ep.Problem(
        lambda power: -jnp.sum(jnp.log1p(power / noise)),
        ineq=lambda power: jnp.sum(power) - 5e-9,
        domain=ep.Projection(lambda power: jnp.maximum(power, 0)),
    )
    result = ep.solve(problem, jnp.zeros(3, dtype))
    assert_allclose(result.objective, -np.log(8), rtol=1e-3)
