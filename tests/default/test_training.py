"""Sampled constraints, and optax optimisers for the direction."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import epsmd_jax as ep

KEY, KEYS = jax.random.key(0), jax.random.split(jax.random.key(0), 4)
ADAM = ep.ProxLinear(optimizer=optax.adam(optax.cosine_decay_schedule(0.05, 3000)))


@pytest.mark.slow
def test_expectation_constraints_are_unbiased_and_said_to_be_estimates():
    # The noise scales x₀, so penalising each sample's violation would shrink x₀.
    problem = ep.Problem(
        lambda x: jnp.sum((x - 2) ** 2),
        ineq=ep.Expectation(lambda x, w: (1 + w) * x[0] + x[1] - 2, jax.random.normal),
    )
    result = jax.vmap(lambda key: ep.solve(problem, jnp.zeros(2), key=key))(KEYS)
    assert_allclose(result.x, 1, atol=0.06)
    assert_allclose(result.ineq_multipliers, 2, rtol=0.1)
    assert result.success.all()
    assert "`ineq` are estimates" in result.message


def test_minibatch_figures_are_on_all_the_data_and_an_absent_group_does_no_harm():
    random = np.random.default_rng(0)
    values, rare = random.normal(3, 1, 2000), np.arange(2000) % 20 == 0
    problem = ep.Problem(
        ep.Minibatch(lambda x, v, g: jnp.mean(jnp.sum((x[None] - v[:, None]) ** 2, axis=1)), 16),
        eq=ep.Minibatch(lambda x, v, g: jnp.sum(g * (x[0] - v + 2)) / jnp.sum(g), 16),
    )
    result = ep.solve(
        problem, jnp.zeros(2), args=(values, rare), key=KEY, method=ADAM, max_steps=3000
    )
    assert not result.estimated
    assert_allclose(result.x[0], values[rare].mean() - 2, atol=1e-9)
    assert_allclose(result.x[1], values.mean(), atol=0.05)
    assert_allclose(result.objective, problem.objective.fn(result.x, values, rare))


CURVATURES, TARGET = np.array([20.0, 1.0, 3.0]), np.array([0.9, 1.5, -0.6])


def distance(x):
    return CURVATURES @ (x - TARGET) ** 2


@pytest.mark.parametrize(
    ("domain", "room"),
    [
        (ep.Ball(1.0), lambda x: 1 - x @ x),
        (ep.L1Ball(1.5), lambda x: 1.5 - x @ [1, 1, -1]),
        (ep.Simplex(), lambda x: np.r_[x, 1 - x.sum()]),
    ],
    ids=["ball", "l1", "entropy"],
)
def test_adam_finds_the_true_optimum_on_a_domain(domain, room):
    reference = scipy.optimize.minimize(
        distance, np.zeros(3), constraints={"type": "ineq", "fun": room}, tol=1e-10
    )
    result = ep.solve(
        ep.Problem(distance, domain=domain), np.ones(3) / 3, method=ADAM, max_steps=3000
    )
    assert_allclose(result.x, reference.x, atol=2e-3)


def test_a_count_is_what_ends_satisfied():
    scores = np.random.default_rng(0).normal(size=1000)

    def shortfall(shift, s):
        return 0.9 - jnp.mean(ep.with_surrogate(s + shift > 0, jax.nn.sigmoid(s + shift)))

    problem = ep.Problem(lambda shift, s: shift**2, ineq=ep.Minibatch(shortfall, 64))
    trained = ep.solve(problem, 0.0, args=(scores,), key=KEY, method=ADAM, max_steps=3000)
    for result in (trained, ep.restore(problem, 0.0, args=(scores,))):
        assert result.feasible
        assert 0.9 <= np.mean(scores + result.x > 0) <= 0.915


def test_the_cost_of_a_step_does_not_grow_with_the_number_of_constraints():
    def operations(count):
        def outputs(w, data):
            return jnp.mean(jnp.tanh(data @ w), axis=0)

        problem = ep.Problem(
            ep.Minibatch(lambda *a: outputs(*a).sum(), 64),
            ineq=ep.Minibatch(lambda *a: outputs(*a)[:count], 64),
        )
        options = {"args": (jnp.ones((500, 50)),), "method": ADAM}
        state = ep.init(problem, jnp.zeros((50, 12)), key=KEY, **options)
        return (
            jax.jit(lambda s: ep.step(problem, s, **options)).lower(state).cost_analysis()["flops"]
        )

    assert operations(12) < 1.05 * operations(1)


@pytest.mark.slow
def test_a_constraint_with_heavy_noise_gives_the_right_mix_and_multiplier():
    # The most return under a unit variance, which is seen one squared draw at a time.
    risks = np.array([1.0, 2.0, 3.0, 4.0])
    variance = ep.Expectation(
        lambda x, draw: ((risks * draw) @ x) ** 2 - 1, lambda key: jax.random.normal(key, (4,))
    )
    problem = ep.Problem(lambda x: -jnp.sum(x), ineq=variance)
    result = jax.vmap(lambda key: ep.solve(problem, jnp.zeros(4), key=key))(KEYS)
    best_return = np.linalg.norm(1 / risks)
    assert_allclose(result.x.mean(axis=0), risks**-2 / best_return, rtol=0.1)
    assert_allclose(result.ineq_multipliers, best_return / 2, rtol=0.1)
    assert result.success.all()
