"""The default method on exact problems, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.problems import paper, speed

QUADRATIC = ep.Problem(
    lambda x, a, b, c, d, s: s[0] * jnp.sum((a @ x - b) ** 2),
    eq=lambda x, a, b, c, d, s: s[1] * (c[0] @ x),
    ineq=lambda x, a, b, c, d, s: s[2:] * (c[1:] @ x - d + 0.1 * x @ x),
    domain=ep.Box(-1.0, 1.0),
)


def random_data(seed):
    random = np.random.default_rng(seed)
    a = random.normal(size=(6, 5)) * np.logspace(-1, 1, 5)
    return a, 5 * random.normal(size=6), random.normal(size=(8, 5)), random.uniform(0.05, 0.5, 7)


@given(st.integers(0, 10**6))
def test_random_convex_problems_match_slsqp(seed):
    args = (*random_data(seed), np.ones(9))
    a, b, c, d, _ = args
    reference = scipy.optimize.minimize(
        lambda x: np.sum((a @ x - b) ** 2) / 100,
        np.zeros(5),
        bounds=[(-1, 1)] * 5,
        constraints=[
            {"type": "eq", "fun": lambda x: c[0] @ x},
            {"type": "ineq", "fun": lambda x: d - c[1:] @ x - 0.1 * x @ x},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    result = ep.solve(QUADRATIC, np.ones(5), args=args)
    assert result.success
    assert result.violation <= 1e-9
    assert np.all(result.ineq_multipliers >= 0)
    assert_allclose(result.objective, 100 * reference.fun, rtol=1e-6)


@given(st.integers(0, 10**6), st.lists(st.floats(-7, 7), min_size=9, max_size=9))
def test_scaling_a_function_changes_only_its_multiplier(seed, exponents):
    scales = 10 ** np.array(exponents)
    plain, scaled = (
        ep.solve(QUADRATIC, np.ones(5), args=(*random_data(seed), s)) for s in (np.ones(9), scales)
    )
    assert scaled.success
    assert_allclose(scaled.x, plain.x, atol=1e-6)
    assert_allclose(
        scaled.ineq_multipliers * scales[2:] / scales[0],
        plain.ineq_multipliers,
        rtol=1e-4,
        atol=1e-4,
    )


ROTATED = ep.Problem(
    lambda z, basis, *data: QUADRATIC.objective(basis @ z, *data),
    eq=lambda z, basis, *data: QUADRATIC.eq(basis @ z, *data),
    ineq=lambda z, basis, *data: (QUADRATIC.ineq(basis @ z, *data), (basis @ z) ** 2 - 1),
)


@given(st.integers(0, 10**6), st.lists(st.floats(-6, 6), min_size=5, max_size=5), st.floats(0, 3))
def test_rescaling_and_rotating_the_variables_changes_no_answer(seed, exponents, stretch):
    random, data = np.random.default_rng(seed), (*random_data(seed), np.ones(9))
    first, second = np.linalg.qr(random.normal(size=(2, 5, 5)))[0]
    basis = first * np.logspace(0, stretch, 5) @ second * 10 ** np.array(exponents)
    result = ep.solve(ROTATED, np.linalg.solve(basis, np.ones(5)), args=(basis, *data))
    assert result.success
    assert_allclose(basis @ result.x, ep.solve(QUADRATIC, np.ones(5), args=data).x, atol=1e-6)


def test_a_warm_start_takes_fewer_steps():
    def solve(constant, **options):
        return ep.solve(speed.HS71, speed.HS71_START, args=(constant,), **options)

    first, cold = solve(40.0), solve(40.5)
    warm = solve(40.5, state=first.state)
    assert warm.success
    assert warm.steps - first.steps < 0.7 * cold.steps
    assert_allclose(warm.x, cold.x, atol=1e-7)


def test_hs71_reaches_the_published_optimum(dtype):
    result = ep.solve(speed.HS71, jnp.asarray(speed.HS71_START, dtype), args=(40.0,))
    assert result.success
    assert {
        leaf.dtype for leaf in (result.x, result.objective, result.eq_multipliers, result.penalty)
    } == {np.dtype(dtype)}
    assert_allclose(result.objective, 17.0140173, rtol=2e-6)
    assert result.steps < 30


def test_given_tolerances_are_in_the_users_units():
    def solve(feasibility, optimality):
        return ep.solve(
            speed.HS71,
            speed.HS71_START,
            args=(40.0,),
            feasibility_tol=feasibility,
            optimality_tol=optimality,
        )

    tight, impossible = solve(1e-12, 1e-10), solve(1e-9, 0.0)
    assert tight.success
    assert tight.violation <= 1e-12
    assert tight.stationarity <= 1e-10
    assert impossible.status == ep.Status.STALLED or impossible.stationarity == 0
    assert_allclose(impossible.x, tight.x, atol=1e-7)


TARGET = np.array([0.9, 0.8, -0.4])


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        (ep.Ball(0.5), [0.1, *(0.24 / 0.8) ** 0.5 * TARGET[1:]]),
        (
            ep.Projection(lambda x: optax.projections.projection_l2_ball(x, 0.5)),
            [0.1, *0.3**0.5 * TARGET[1:]],
        ),
        (ep.L1Ball(0.7), [0.1, 0.5, -0.1]),
        (ep.Simplex(), [0.1, 0.9, 0]),
    ],
    ids=["ball", "projection", "l1", "entropy"],
)
def test_domains(domain, expected, dtype):
    problem = ep.Problem(
        lambda x: jnp.sum((x - TARGET) ** 2), eq=lambda x: x[0] - 0.1, domain=domain
    )
    result = ep.solve(problem, jnp.zeros(3, dtype))
    assert result.success
    assert_allclose(result.x, expected, atol=1e-7 if dtype == jnp.float64 else 1e-4)


def test_entropic_transport_with_tiny_weights_matches_sinkhorn():
    problem = ep.Problem(
        lambda plan, cost, mass, heat: jnp.sum(cost * plan + heat * plan * jnp.log(plan)),
        eq=lambda plan, cost, mass, heat: (plan.sum(axis=1) - 0.1, plan.sum(axis=0) - mass),
        domain=ep.Simplex(),
    )
    for seed, heat in enumerate((0.1, 0.02, 0.02)):
        random = np.random.default_rng(seed)
        cost, mass = random.random((10, 12)), random.dirichlet(np.ones(12))
        plan = np.exp(-cost / heat)
        for _ in range(5000):
            plan *= 0.1 / plan.sum(axis=1, keepdims=True)
            plan *= mass / plan.sum(axis=0)
        result = ep.solve(problem, np.ones((10, 12)) / 120, args=(cost, mass, heat))
        assert result.success
        assert_allclose(result.x, plan, atol=1e-7)


def test_a_spectrahedron_and_a_box_in_one_pytree():
    # With X₀₀ = 0.2 the least X₀₁ is −√(0.2·0.8), at a matrix of rank one.
    problem = ep.Problem(
        lambda x: x["matrix"][0, 1] - x["corner"] * 10,
        eq=lambda x: x["matrix"][0, 0] - x["corner"],
        domain={"matrix": ep.Spectrahedron(), "corner": ep.Box(0, 0.2)},
    )
    result = ep.solve(problem, {"matrix": np.eye(2) / 2, "corner": 0.0})
    assert result.success
    assert_allclose(result.x["matrix"], [[0.2, -0.4], [-0.4, 0.8]], atol=1e-6)


def test_a_given_step_size_takes_the_plain_prox_linear_step():
    cost, start = np.array([1.0, 0.0, -1.0]), np.array([0.5, 0.3, 0.2])
    problem = ep.Problem(lambda x: cost @ x, domain=ep.Simplex())
    expected = start * np.exp(-3 * 0.1 * cost)
    assert_allclose(
        ep.solve(problem, start, method=ep.ProxLinear(0.1), max_steps=3).x,
        expected / expected.sum(),
    )


def test_many_coupled_inequalities_give_isotonic_regression():
    data = np.linspace(0, 1, 300) + np.random.default_rng(0).normal(0, 0.1, 300)
    problem = ep.Problem(lambda x: jnp.sum((x - data) ** 2), ineq=lambda x: x[:-1] - x[1:])
    result = ep.solve(problem, np.zeros(300))
    assert result.success
    assert_allclose(result.x, scipy.optimize.isotonic_regression(data).x, atol=1e-6)


@pytest.mark.slow
def test_many_constraints_never_form_a_matrix():
    size = 100_000
    target = np.random.default_rng(0).choice([-0.7, 0.6], size)
    problem = ep.Problem(lambda w, t: jnp.sum((w - t) ** 2), eq=lambda w, t: w**2 - 1)
    compiled = (
        jax.jit(lambda t: ep.solve(problem, jnp.zeros(size), args=(t,))).lower(target).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * size
    assert_allclose(compiled(target).x, np.sign(target), atol=1e-8)


@pytest.mark.slow
def test_binary_regression_from_too_few_rows():
    for seed in range(5):
        data = paper.regression_data(150, 200, seed)
        result = ep.solve(paper.binary_regression(ep.Box(-1, 1)), np.zeros(200), args=data.train)
        assert_allclose(result.x, data.weights, atol=1e-6)


def test_a_function_with_only_a_first_derivative():
    def on_host(function):
        return lambda x: jax.pure_callback(
            function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        )

    exp = jax.custom_vjp(on_host(np.exp))
    exp.defvjp(
        lambda x: (on_host(np.exp)(x), x), lambda x, weights: (weights * on_host(np.exp)(x),)
    )
    result = ep.solve(
        ep.Problem(lambda x: -jnp.sum(x), ineq=lambda x: jnp.sum(exp(x)) - 2), [1, -2]
    )
    assert result.success
    assert_allclose(result.x, 0, atol=1e-6)
