from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.problems import paper
from epsmd_jax._src.core import algorithm
from epsmd_jax._src.core.bursts import Steps
from epsmd_jax._src.core.scan import Record, scan
from epsmd_jax._src.core.state import first_state

KEYS = jax.random.split(jax.random.key(0), 4)


def decaying(first):
    return lambda k: first / jnp.sqrt(k + 1.0)


def algorithm_1(x, steps, penalty, beta, normalize):
    """The printed algorithm on `paper.WEDGE`, in NumPy."""
    jacobian, iterates = np.array([[1.0, 0.0], [-1.0, 1.0]]), [x]
    for k in range(steps):
        violation = np.maximum(jacobian @ x, 0)
        norm, grad_f = np.linalg.norm(violation, beta), 2 * (x - [1, 2])
        grad_norm = jacobian.T @ (violation / norm) ** (beta - 1) if norm > 0 else 0 * x
        while norm > 0 and norm / penalty - np.sum((grad_f + penalty * grad_norm) ** 2) > 0:
            penalty *= 2
        direction = grad_f + penalty * grad_norm
        x = x - 0.2 / np.sqrt(k + 1) * direction / (np.linalg.norm(direction) if normalize else 1)
        iterates.append(x)
    return np.array(iterates), penalty


@pytest.mark.parametrize(("beta", "normalize"), [(2.0, False), (3.0, True)])
def test_iterates_are_those_of_algorithm_1(beta, normalize):
    start = np.array([1.0, 2.5])
    method = ep.Subgradient(decaying(0.2), penalty=0.1, beta=beta, normalize=normalize)
    result = ep.solve(
        paper.WEDGE, start, method=method, max_steps=80, history_stride=1, save_iterates=True
    )
    iterates, penalty = algorithm_1(start, 80, 0.1, beta, normalize)
    assert_allclose(result.history.x, iterates, atol=1e-9)
    assert_allclose(result.x, iterates[-1], atol=1e-9)
    assert result.penalty == penalty > 1


def test_without_constraints_it_is_sgd_with_momentum_and_can_average():
    method = ep.Subgradient(1e-3, momentum=0.9, average=True)
    result = ep.solve(ep.Problem(paper.rosenbrock), [0, 0], method=method, max_steps=30)
    x, sgd, iterates = jnp.zeros(2), optax.sgd(1e-3, 0.9), []
    state, gradient = sgd.init(x), jax.jit(jax.grad(paper.rosenbrock))
    for _ in range(30):
        updates, state = sgd.update(gradient(x), state)
        iterates.append(x := x + updates)
    k = np.arange(1, 31)
    assert_allclose(result.state.x, x)
    assert_allclose(result.x, np.average(iterates, axis=0, weights=k * (k + 1) * (k + 2)))


def test_a_fixed_penalty_is_exact_above_the_multiplier_and_not_below():
    def solve(penalty):
        method = ep.Subgradient(lambda k: 0.5 / (k + 1), penalty=penalty, adaptive=False)
        return ep.solve(paper.PARABOLA, 0.0, method=method)

    result = jax.vmap(solve)(jnp.array([3.0, 5.0]))
    assert_allclose(result.x, [1.5, 1.0], atol=1e-3)
    assert not result.success[0]


def test_beta_1_stalls_where_beta_2_succeeds():
    def solve(beta):
        return ep.solve(
            paper.WEDGE, [1, 2], method=ep.Subgradient(decaying(0.05), penalty=4.0, beta=beta)
        )

    assert_allclose(jax.vmap(solve)(jnp.array([1.0, 2.0])).x, [[0.5, 0.5], [0, 0]], atol=0.01)


@pytest.mark.parametrize(("lazy", "expected"), [(True, 0.0), (False, 0.5)])
def test_lazy_steps_remember_what_the_domain_cut_off(lazy, expected):
    # From 1, y goes to −1 and x to 0. The next step adds ½ to y, or to x.
    problem = ep.Problem(lambda x: (x - 0.2) ** 2, domain=ep.Box(0, 1))
    state = ep.init(problem, 1.0, method=(method := ep.Subgradient(1.25, lazy=lazy)))
    for _ in range(2):
        state = ep.step(problem, state, method=method)
    assert_allclose(state.x, expected)


@pytest.mark.slow
def test_under_noise_the_penalty_rises_to_an_exact_value_and_stops(dtype):
    problem = ep.Problem(
        ep.Expectation(
            lambda x, w: jnp.sum((x - 2) ** 2) + w @ x,
            lambda k: jax.random.normal(k, (100,), dtype),
        ),
        ineq=lambda x: (x.sum() - 100) / 10,
    )
    method = ep.Subgradient(lambda k: 0.3 / (k + 1.0) ** 0.75)
    result = jax.vmap(
        lambda key: ep.solve(
            problem, jnp.zeros(100, dtype), key=key, method=method, history_stride=5000
        )
    )(KEYS)
    assert result.x.dtype == dtype
    assert np.all((result.penalty > 20) & (result.penalty <= 64))  # The multiplier is 20.
    assert np.array_equal(result.history.penalty[:, 1], result.penalty)
    assert result.violation.max() < 0.02


def test_the_penalty_rises_when_a_bound_holds_part_of_the_gradient():
    problem = ep.Problem(
        lambda x: -10 * x[0] + (x[1] - 2) ** 2,
        ineq=lambda x: x[1] - 1,
        domain=ep.Box([0, -5], [1, 5]),
    )
    result = ep.solve(problem, [0, 0], method=ep.Subgradient(decaying(0.1), penalty=0.1))
    assert_allclose(result.x, [1, 1], atol=0.01)
    assert 2 < result.penalty <= 6.4


def test_an_infeasible_problem_hits_the_cap():
    problem = ep.Problem(jnp.square, ineq=lambda u: 2 - u, domain=ep.Box(0, 1))
    result = ep.solve(problem, 1.0, method=ep.Subgradient(0.1, max_penalty=1e3))
    assert (result.status, result.penalty, result.x) == (ep.Status.INFEASIBLE, 1e3, 1)


def test_nan_returns_the_last_good_point():
    result = ep.solve(ep.Problem(lambda u: u + 0 * jnp.log(u)), 2.5, method=ep.Subgradient(1.0))
    assert (result.status, result.x) == (ep.Status.NOT_FINITE, 0.5)
    assert "`objective` gave NaN" in result.message


@pytest.mark.slow
def test_sampled_constraints_are_met_in_the_mean():
    problem = ep.Problem(
        lambda x: (x - 3) ** 2, ineq=ep.Expectation(lambda x, w: x - 1 + w, jax.random.normal)
    )
    method = ep.Subgradient(lambda k: 0.1 / (k + 1.0) ** 0.75, average=True)
    result = jax.vmap(lambda key: ep.solve(problem, 0.0, key=key, method=method, max_steps=50_000))(
        KEYS
    )
    assert_allclose(result.x, 1, atol=0.06)


def test_table_1_recovers_the_signs():
    data = paper.regression_data(80, 50, 0)
    method = paper.regression_method(data.train[0])
    result = ep.solve(paper.binary_regression(), np.zeros(50), args=data.train, method=method)
    assert np.array_equal(np.sign(result.x), data.weights)


@pytest.mark.parametrize("is_sampled", [False, True])
@pytest.mark.slow
def test_derivatives_pass_through_the_steps(is_sampled):
    def distance(x, noise=0.0):
        return jnp.sum((x - jnp.array([2.0, 1.0]) - noise) ** 2)

    objective = ep.Expectation(distance, jax.random.normal) if is_sampled else distance
    problem = ep.Problem(objective, eq=lambda x: x * x[0] - 1, domain=ep.Ball(3.0))

    def outcome(settings):
        rate, penalty, start = settings
        method = ep.Subgradient(lambda k: rate / jnp.sqrt(k + 1.0), penalty=penalty)
        options = {"key": jax.random.key(0), "method": method, "max_steps": 150}
        result = ep.solve(problem, jnp.array([3.0, -1]) * start, **options)
        return result.objective + result.x[1] + result.violation + result.history.objective.mean()

    at, step = np.array([0.003, 0.4, 0.8]), 1e-7
    around = jax.vmap(outcome)(at[None] + step * np.vstack([np.eye(3), -np.eye(3)]))
    assert_allclose(jax.grad(outcome)(at), (around[:3] - around[3:]) / (2 * step), rtol=1e-4)


@pytest.mark.slow
def test_a_penalty_that_has_risen_keeps_its_derivative():
    def final(first):
        method = ep.Subgradient(0.05, penalty=first)
        return ep.solve(paper.PARABOLA, 0.0, method=method, max_steps=300).penalty

    penalty, slope = jax.value_and_grad(final)(0.7)
    assert penalty > 0.7
    assert_allclose(slope, penalty / 0.7)


class Iterate(NamedTuple):
    x: jax.Array
    y: jax.Array
    rule: algorithm.Rule

    @property
    def penalty(self):
        return self.rule.penalty


@given(st.floats(-3, 3), st.floats(0.01, 5), st.floats(1.2, 4))
def test_the_core_alone_runs_the_printed_algorithm(first, penalty, beta):
    start = np.array([first, 2.5])
    state, history = on_the_core(start, penalty, beta)
    iterates, last_penalty = algorithm_1(start, 30, penalty, beta, normalize=False)
    assert_allclose(history.x, iterates[::10], atol=1e-9)
    assert_allclose(state.penalty, last_penalty)


@jax.jit
def on_the_core(start, penalty, beta):
    settings = algorithm.Settings(decaying(0.2), penalty=penalty, beta=beta)

    def step(state, count, _):
        objective, gradient = jax.value_and_grad(paper.WEDGE.objective)(state.x)
        values, pullback = jax.vjp(paper.WEDGE.ineq, state.x)
        here = algorithm.Evaluation(state.x, objective, gradient, jnp.maximum(values, 0), pullback)
        new = algorithm.update(settings, ep.Reals(), here, state.y, state.rule, count)
        return Iterate(new.x, new.y, new.rule), jnp.int32(ep.Status.RUNNING)

    def observe(state, last):
        return last._replace(entry=last.entry._replace(step=state.steps, x=state.x))

    state = first_state(Iterate(start, start, algorithm.Rule.start(settings, start)), KEYS[0])
    steps, marks = Steps(lambda *_: None, step), jnp.arange(0, 31, 10, dtype=jnp.int32)
    return scan(steps, observe, state, Record.blank(state, with_x=True), marks)[:2]
