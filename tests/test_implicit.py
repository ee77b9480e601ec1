"""Derivatives of the answer, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.problems import speed


def clipped(numbers):
    """x = (min(t₀, cap), min(t₁, upper)), with the cap closed over and the rest passed in."""
    cap, upper = numbers[2:]
    problem = ep.Problem(
        lambda x, t: jnp.sum((x - t) ** 2), ineq=lambda x, t: x[0] - cap, domain=ep.Box(-9.0, upper)
    )
    result = ep.solve(problem, jnp.zeros(2), args=(numbers[:2],))
    return jnp.array([*result.x, result.objective, result.ineq_multipliers])


def closed_form(numbers):
    x = jnp.minimum(numbers[:2], numbers[2:])
    return jnp.array([*x, jnp.sum((x - numbers[:2]) ** 2), 2 * (numbers[0] - x[0])])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_active_and_inactive_inequalities_and_bounds_and_a_failed_member(jacobian):
    cases = jnp.array([[2, 1, 1, 3], [0.5, 4, 1, 3], [2, 4, 1, 3], [0.5, 1, 1, 3], [0, 0, -20, 3]])
    derivatives = jax.jit(jax.vmap(jacobian(clipped)))(cases)
    assert_allclose(derivatives[:-1], jax.vmap(jax.jacfwd(closed_form))(cases[:-1]), atol=1e-7)
    assert np.isnan(derivatives[-1]).all()


@pytest.mark.slow
def test_hs71_against_finite_differences():
    def answer(constant):
        return ep.solve(speed.HS71, speed.HS71_START, args=(constant,)).x

    differentiate = jax.jit(lambda constant: jax.jvp(answer, (constant,), (1.0,)))
    (ahead, _), (behind, _), (_, slope) = map(differentiate, (40.001, 39.999, 40.0))
    assert_allclose(slope, (ahead - behind) / 0.002, atol=1e-6)


METHODS = {
    "default": {},
    "smoothed": {"smoothing": 1e-9},
    "subgradient": {"method": ep.Subgradient(0.3), "max_steps": 60},
}


def logarithm(t, **options):
    problem = ep.Problem(lambda x: jnp.sum(jnp.exp(x) - t * x))
    return ep.solve(problem, jnp.zeros(1), **options).x[0]


@pytest.mark.parametrize(
    "name", ["default", *(pytest.param(name, marks=pytest.mark.slow) for name in list(METHODS)[1:])]
)
def test_second_derivatives_in_reverse_through_a_scan(name):
    def product(factor, t):
        def tick(carry, shift):
            return carry * logarithm(t + shift, **METHODS[name]), None

        return jax.lax.scan(tick, factor, jnp.zeros(1))[0]

    def both(t):
        return [jax.grad(jax.grad(product, first), 1)(1.0, t) for first in (0, 1)]

    assert_allclose(jax.jit(both)(2.0), [1 / 2, -1 / 4], rtol=1e-6)


def test_a_second_derivative_around_a_batch_with_no_constraints():
    def first_weight(t):
        problem = ep.Problem(lambda x: t * x[0] ** 2 + x[1] ** 2, domain=ep.Simplex())
        return ep.solve(problem, jnp.zeros(2)).x[0]

    bend = jax.jacfwd(jax.jacfwd(lambda t: jax.vmap(first_weight)(t + jnp.arange(2))))
    # The weight is 1/(1 + t).
    assert_allclose(jax.jit(bend)(1.0), [2 / 8, 2 / 27], rtol=1e-6)


@pytest.mark.slow
def test_a_radius_to_second_order():
    def least(radius):
        problem = ep.Problem(
            lambda x: jnp.sum((x - jnp.array([3, 4])) ** 2), domain=ep.Ball(radius)
        )
        return ep.solve(problem, jnp.zeros(2)).objective

    # The least value is (5 − r)².
    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(least)))(2.0), [-6, 2], rtol=1e-6)


@pytest.mark.slow
def test_the_entropic_simplex_with_a_zero_weight_and_a_repeated_constraint(dtype):
    def answer(level):
        problem = ep.Problem(
            lambda x: jnp.sum((x - jnp.array([0.9, 0.5, 0.4, -1], dtype)) ** 2),
            eq=lambda x: [x[0] - level] * 2,
            domain=ep.Simplex(),
        )
        return ep.solve(problem, jnp.ones(4, dtype)).x

    assert_allclose(jax.jit(jax.jacrev(answer))(dtype(0.3)), [1, -0.5, -0.5, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This problem has .* looks sparse")  # Where asdex cannot run.
def test_a_large_problem_is_solved_iteratively():
    weights = jnp.linspace(1, 3, 1500)

    def first(total):
        return ep.solve(
            ep.Problem(lambda x: weights @ x**2, eq=lambda x: x.sum() - total), 0 * weights
        ).x[0]

    assert_allclose(jax.jit(jax.grad(first))(2.0), 1 / jnp.sum(1 / weights), rtol=1e-6)


def test_a_minimiser_that_is_not_unique_has_no_derivative_but_its_value_has():
    def answer(level):
        result = ep.solve(ep.Problem(jnp.sum, ineq=lambda x: level - 0.3 * jnp.sum(x)), [1, 0])
        return result.x, result.objective

    x_slope, objective_slope = jax.jit(jax.jacfwd(answer))(1.0)
    assert np.isnan(x_slope).all()
    assert_allclose(objective_slope, 1 / 0.3)


@pytest.mark.sparse
@pytest.mark.slow
def test_a_large_coupled_problem_is_differentiated_through_its_sparse_factorisation():
    # With x₀ fixed, the least Σ(xᵢ₊₁ − xᵢ)² that ends at `end` is a straight line.
    def answer(end):
        problem = ep.Problem(
            lambda x: jnp.sum(x[1::2] ** 2),
            eq=lambda x: (x[2::2] - x[:-2:2] - x[1::2], x[-1] - end),
            domain=ep.Box(np.r_[0, np.full(3000, -np.inf)], np.r_[0, np.full(3000, np.inf)]),
        )
        return ep.solve(problem, jnp.zeros(3001)).x[1000]

    assert_allclose(jax.jit(jax.grad(answer))(2.0), 1 / 3, rtol=1e-6)


@pytest.mark.slow
def test_a_minimum_on_a_kink():
    def answer(target):
        return ep.solve(ep.Problem(lambda x: jnp.sum((x - target) ** 2 / 2 + jnp.abs(x))), [0, 0]).x

    assert_allclose(jax.jit(jax.jacfwd(answer))(jnp.array([3.0, 0.5])), [[1, 0], [0, 0]], atol=1e-6)


@pytest.mark.slow
def test_a_sampled_newsvendor_follows_the_quantile_of_its_demand():
    problem = ep.Problem(
        ep.Expectation(
            lambda x, z, price: x - price * jnp.minimum(x, 50 + 10 * z), jax.random.normal
        )
    )

    def order(price):
        return ep.solve(problem, 0.0, args=(price,), key=jax.random.key(0)).x

    # The order is 50 + 10·Φ⁻¹(1 − 1/price), and the price 2 puts it at the median.
    assert_allclose(jax.jit(jax.grad(order))(2.0), 10 * (2 * np.pi) ** 0.5 / 4, rtol=0.08)


def test_a_run_driven_by_an_optimiser_refuses():
    problem, method = ep.Problem(lambda x, t: (x - t) ** 2), ep.ProxLinear(optimizer=optax.sgd(0.1))
    with pytest.raises(TypeError, match="has a derivative"):
        jax.jit(jax.grad(lambda t: ep.solve(problem, 0.0, args=(t,), method=method).x))(1.0)
