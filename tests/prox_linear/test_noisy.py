"""A sampled objective under exact constraints."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import epsmd_jax as ep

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
    assert (short.status, short.feasible) == (ep.Status.OUT_OF_STEPS, True)
    infeasible = ep.solve(DISC, [1, 0], args=(1.0, 1.0, -1.0), key=KEYS[0])
    assert infeasible.status == ep.Status.INFEASIBLE
    assert_allclose(infeasible.violation, 1, atol=1e-3)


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
