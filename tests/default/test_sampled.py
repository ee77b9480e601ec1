"""The default method on sampled problems."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.peers import sample_average
from bench.problems import stochastic

KEYS = jax.random.split(jax.random.key(0), 4)


def noisy(function, size, noise, dtype=float):
    return ep.Expectation(
        lambda x, w, *args: function(x, *args) + noise * w @ x,
        lambda key: jax.random.normal(key, (size,), dtype),
    )


DISC = ep.Problem(
    ep.Expectation(
        lambda x, w, s, t, r: s * jnp.sum((x - jnp.array([3, 4]) - w) ** 2),
        lambda k: jax.random.normal(k, (2,)),
    ),
    ineq=lambda x, s, t, r: t * (x @ x - r),
)


def test_the_answer_is_feasible_accurate_and_free_of_scale():
    plain = ep.solve(DISC, [0, 0], args=(1.0, 1.0, 1.0), key=KEYS[0])
    assert plain.success
    assert plain.estimated
    assert plain.x @ plain.x <= 1 + 1e-9
    assert_allclose(plain.x, [0.6, 0.8], atol=0.01)
    assert_allclose(plain.ineq_multipliers, 4, rtol=0.05)
    assert_allclose(
        ep.solve(DISC, [0, 0], args=(1e-6, 1e5, 1.0), key=KEYS[0]).x, plain.x, atol=2e-3
    )


def test_a_short_or_infeasible_run_is_no_success():
    short = ep.solve(DISC, [-1, 0], args=(1.0, 1.0, 1.0), key=KEYS[0], max_steps=2)
    assert (short.status, short.success) == (ep.Status.OUT_OF_STEPS, False)
    infeasible = ep.solve(DISC, [1, 0], args=(1.0, 1.0, -1.0), key=KEYS[0])
    assert infeasible.status == ep.Status.INFEASIBLE
    assert_allclose(infeasible.violation, 1, atol=1e-3)


@pytest.mark.slow
def test_the_entropic_simplex_in_float32():
    target = np.array([0.9, 0.5, 0.3, -0.5], np.float32)
    objective = noisy(lambda x: jnp.sum((x - target) ** 2), 4, 0.3, jnp.float32)
    problem = ep.Problem(objective, ineq=lambda x: x[0] - 0.4, domain=ep.Simplex())
    result = jax.vmap(lambda key: ep.solve(problem, jnp.ones(4, jnp.float32) / 4, key=key))(KEYS)
    assert result.x.dtype == jnp.float32
    assert result.success.all()
    assert result.violation.max() <= 1e-6
    assert_allclose(result.x, [[0.4, 0.4, 0.2, 0]] * 4, atol=0.01)


def test_nan_from_a_step_or_a_sample_is_survived_and_from_the_start_is_reported():
    def objective(u, draws):
        return u - 0.01 * jnp.log(u) + 0.1 * draws[0] * u + jnp.where(draws[1] > 1, jnp.nan, 0)

    problem = ep.Problem(ep.Expectation(objective, lambda key: jax.random.normal(key, (2,))))
    assert_allclose(ep.solve(problem, 5.0, key=KEYS[0]).x, 0.01, rtol=0.05)
    failed = ep.solve(problem, -1.0, key=KEYS[0])
    assert (failed.status, failed.x) == (ep.Status.NOT_FINITE, -1)


def test_an_entry_with_a_weak_force_and_far_to_go_is_not_starved():
    # A newsvendor orders the quantile `1 − cost/price` of each product's demand.
    prices, costs, most = np.array([[30.0, 12, 80], [10, 7, 55], [800, 3000, 120]])
    loss = ep.Expectation(
        lambda orders, demand: costs @ orders - prices @ jnp.minimum(orders, demand),
        lambda key: most * jax.random.uniform(key, (3,), minval=0.5),
    )
    result = ep.solve(ep.Problem(loss, domain=ep.Box(0, None)), [0, 0, 0], key=jax.random.key(0))
    assert_allclose(result.x, most * (1 - costs / prices / 2), rtol=0.02)


@pytest.mark.parametrize(
    "name",
    [
        "least squares, condition 1e5",
        "newsvendor",
        "CVaR",
        "double integrator",
    ],
)
@pytest.mark.slow
def test_the_answer_is_as_good_as_the_optimum_of_the_mean_of_its_draws(name):
    program = stochastic.PROGRAMS[name]()
    ours, yardstick = [], []
    for key in KEYS[:2]:
        result = ep.solve(program.problem, program.start, key=key, max_draws=4096)
        assert (result.success, result.draws) == (True, 4096)
        draws = sample_average.same_draws(program.problem, program.start, 4096)(key)
        ours.append(result.x)
        yardstick.append(sample_average.optimum(program, draws))
    excess = sample_average.excess_of(program)
    assert sum(map(excess, ours)) <= 2 * sum(map(excess, yardstick))


@pytest.mark.slow
def test_a_chance_constraint_ends_near_its_closed_form():
    program = stochastic.PROGRAMS["chance constraint"]()
    excess = sample_average.excess_of(program)
    for key in KEYS[:2]:
        result = ep.solve(program.problem, program.start, key=key, max_draws=4096)
        assert result.success
        assert 0 <= excess(result.x) <= 1e-3 * abs(result.objective)


def test_a_minibatch_problem_in_raw_units_ends_at_the_optimum_on_all_rows(dtype):
    problem, data = stochastic.breast_cancer()
    result = ep.solve(
        problem, np.zeros(11, dtype), args=tuple(a.astype(dtype) for a in data), key=KEYS[0]
    )
    assert (result.success, result.draws) == (True, 569)
    # The Hessian is singular in float32, where round-off alone moves the excess from 1e-6 to 5e-4.
    assert_allclose(result.objective, 0.156831, rtol=1e-3 if dtype == jnp.float32 else 1e-5)


def test_many_rows_are_approached_through_samples_and_end_exact():
    values = np.random.default_rng(0).lognormal(size=(70_000, 2))
    problem = ep.Problem(
        ep.Minibatch(lambda x, v: jnp.mean((v - x[None]) ** 2), 8),
        ineq=ep.Minibatch(
            lambda x, v: x[0] - jnp.mean(v[:, 0] * v[:, 1]) / jnp.mean(v[:, 1]) / 2, 8
        ),
    )
    result = ep.solve(problem, [0, 0], args=(values,), key=KEYS[0])
    assert result.success
    assert_allclose(
        result.x,
        [np.average(values[:, 0], weights=values[:, 1]) / 2, values[:, 1].mean()],
        rtol=1e-6,
    )


def test_a_run_in_pieces_equals_an_unbroken_one_and_says_how_far_it_is():
    def solve(**options):
        return ep.solve(DISC, [0, 0], args=(1.0, 1.0, 1.0), key=KEYS[0], **options)

    whole, part = solve(), solve(max_steps=4)
    assert part.status == ep.Status.OUT_OF_STEPS
    assert "from a local optimum" in part.message
    assert part.draws < whole.draws
    assert whole.suboptimality < 1e-3 < part.suboptimality < np.inf
    chex.assert_trees_all_close(solve(state=part.state).state, whole.state, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_draws():
    def memory(draws):
        solve = jax.jit(
            lambda key: ep.solve(DISC, [0, 0], args=(1.0, 1.0, 1.0), key=key, max_draws=draws).x
        )
        return solve.lower(KEYS[0]).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**9) <= 1.05 * memory(10**7)


def test_a_domain_that_is_only_a_projection():
    domain = ep.Projection(lambda x: optax.projections.projection_l2_ball(x, 1.0))
    result = ep.solve(
        ep.Problem(DISC.objective, domain=domain),
        [0, 0],
        args=(1.0, 1.0, 1.0),
        key=KEYS[0],
        max_draws=4096,
    )
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=0.01)


def test_a_given_step_size_takes_every_step_and_ends_feasible():
    method = ep.ProxLinear(0.01)
    result = ep.solve(
        DISC, [0, 0], args=(1.0, 1.0, 1.0), key=KEYS[0], method=method, max_steps=3000
    )
    assert (result.steps, result.feasible) == (3000, True)
    assert_allclose(result.x, [0.6, 0.8], atol=0.02)
