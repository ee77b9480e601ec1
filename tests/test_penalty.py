import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep

PROBLEM = ep.Problem(
    lambda x: x["u"] ** 2 + 3 * x["v"],
    eq=lambda x: x["u"] - x["v"],
    ineq=lambda x: {"disc": x["u"] ** 2 + x["v"] ** 2 - 2, "left": x["u"] - 1},
)
# Half-integers land on every kink, and on ties for the largest violation.
coordinates = st.integers(-4, 4).map(lambda k: k / 2)
points = st.fixed_dictionaries({"u": coordinates, "v": coordinates})
betas = st.sampled_from([1.0, 1.5, 2.0, 7.0, np.inf])

value = jax.jit(lambda x, beta: ep.penalty_value(PROBLEM, x, 2.5, beta=beta))
subgradient = jax.jit(lambda x, beta: ep.clarke_subgrad(PROBLEM, x, 2.5, beta=beta))
slope = jax.jit(lambda x, d, beta: ep.directional_derivative(PROBLEM, x, d, 2.5, beta=beta))


@given(points, betas)
def test_value_matches_numpy(x, beta):
    u, v = x["u"], x["v"]
    violation = [u - v, max(u**2 + v**2 - 2, 0), max(u - 1, 0)]
    assert_allclose(value(x, beta), u**2 + 3 * v + 2.5 * np.linalg.norm(violation, beta))


@given(points, points, betas)
def test_directional_derivative_is_the_one_sided_limit(x, direction, beta):
    nearby = jax.tree.map(lambda a, d: a + 1e-9 * d, x, direction)
    assert_allclose(
        slope(x, direction, beta), (value(nearby, beta) - value(x, beta)) / 1e-9, atol=1e-3
    )


@given(points, points, betas)
def test_subgradient_obeys_definition_7(x, direction, beta):
    g = subgradient(x, beta)
    assert g["u"] * direction["u"] + g["v"] * direction["v"] <= slope(x, direction, beta) + 1e-10


@given(points, betas)
def test_subgradient_is_the_gradient_of_the_value(x, beta):
    assert_allclose(
        jax.tree.leaves(jax.grad(value)(x, beta)), jax.tree.leaves(subgradient(x, beta)), atol=1e-12
    )


@pytest.mark.parametrize("beta", [1, 2, 3.5, np.inf])
def test_feasible_point_gives_the_objectives_gradient(beta, dtype):
    problem = ep.Problem(jnp.sum, ineq=lambda x: [jnp.linalg.norm(x) - 1, x[0]])
    gradient = ep.clarke_subgrad(problem, jnp.zeros(2, dtype), 9.0, beta=beta)
    assert gradient.dtype == dtype
    assert gradient.tolist() == [1, 1]


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_norm_neither_overflows_nor_underflows_in_float32(scale):
    problem, x = (
        ep.Problem(lambda x: 0.0, eq=lambda x: x),
        jnp.array([3 * scale, 4 * scale], jnp.float32),
    )
    assert_allclose(ep.penalty_value(problem, x, 1.0), 5 * scale, rtol=1e-6)
    assert_allclose(ep.penalty_value(problem, x, 1.0, beta=3), 91 ** (1 / 3) * scale, rtol=1e-6)
    assert_allclose(ep.clarke_subgrad(problem, x, 1.0), [0.6, 0.8], rtol=1e-6)


def test_update_test_on_a_pytree():
    test = ep.penalty_update_test({"a": 1.0, "b": -2.0}, {"a": 0.0, "b": 0.5}, 6.0, 2.0)
    assert test == 6 / 2 - (1**2 + 1**2)


def test_a_nan_constraint_or_a_traced_bad_beta_gives_nan():
    assert np.isnan(ep.penalty_value(ep.Problem(jnp.sum, ineq=jnp.sqrt), -jnp.ones(2), 1.0))
    assert np.isnan(value({"u": 2.0, "v": 0.0}, 0.5))


def test_expectation_draws_with_the_key():
    problem, key = (
        ep.Problem(ep.Expectation(lambda x, w, s: s * x * w, jax.random.normal)),
        jax.random.key(3),
    )
    assert ep.clarke_subgrad(problem, 1.0, 1.0, args=(2.0,), key=key) == 2 * jax.random.normal(key)


def test_minibatches_of_one_size_share_rows_and_pass_scalars_whole():
    def mean(x, first, second, scale):
        assert first.shape in ((4,), (50,))
        return scale * jnp.mean(first + second)

    problem = ep.Problem(ep.Minibatch(lambda *a: -mean(*a), 4), eq=ep.Minibatch(mean, 4))
    args = (np.arange(50.0), np.arange(50.0), 0.5)
    assert ep.penalty_value(problem, 0.0, 1.0, args=args, key=jax.random.key(0)) == 0
    assert ep.penalty_value(problem, 0.0, 0.0, args=args) == -24.5
