"""A constraint for every row, against HiGHS and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import epsmd_jax as ep

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).normal(size=(5000, 2))
ADAM = ep.ProxLinear(optimizer=optax.adam(optax.cosine_decay_schedule(0.05, 3000)))


def uncovered(corner, points):
    return points - corner[None]


# The least corner that lies above and to the right of every point.
CORNER = ep.Problem(lambda corner, points: jnp.sum(corner), ineq=ep.PerRow(uncovered, 256))


def test_a_minimax_fit_matches_highs_with_a_multiplier_for_each_row(dtype):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(20_000, 4)) * [1, 10, 100, 0.1]
    targets = inputs.sum(axis=1) + random.uniform(-1, 1, 20_000)

    def errors(x, inputs, targets):
        error = inputs @ x[:4] - targets
        return {"above": error - x[4], "below": -error - x[4]}

    problem = ep.Problem(lambda x, *_: x[4], ineq=ep.PerRow(errors, 64))
    result = ep.solve(problem, np.zeros(5, dtype), args=(dtype(inputs), dtype(targets)), key=KEY)
    matrix = np.column_stack([np.vstack([inputs, -inputs]), -np.ones(40_000)])
    reference = scipy.optimize.linprog(
        np.eye(5)[4], matrix, np.r_[targets, -targets], bounds=(None, None)
    )
    assert result.success if dtype == jnp.float64 else result.feasible
    assert_allclose(result.objective, reference.fun, rtol=1e-9 if dtype == jnp.float64 else 1e-3)
    multipliers = np.r_[result.ineq_multipliers["above"], result.ineq_multipliers["below"]]
    assert_allclose(multipliers.sum(), 1, rtol=1e-2)
    assert dtype == jnp.float32 or np.allclose(multipliers, -reference.ineqlin.marginals, atol=1e-6)


@pytest.mark.slow
def test_an_optimiser_and_restore_end_feasible_on_all_rows():
    trained = ep.solve(CORNER, [0, 0], args=(POINTS,), key=KEY, method=ADAM, max_steps=3000)
    restored = ep.restore(CORNER, [0, 0], args=(POINTS,))
    assert (trained.feasible, restored.success) == (True, True)
    assert trained.ineq_multipliers.shape == POINTS.shape
    assert_allclose(restored.x, POINTS.max(axis=0), atol=1e-8)
    assert_allclose(trained.x, POINTS.max(axis=0), atol=0.1)


def test_rows_that_cannot_be_met_are_named():
    points = POINTS.copy()
    points[[7, 4321], 0] = 50
    problem = ep.Problem(CORNER.objective, ineq=CORNER.ineq, domain=ep.Box(-10, 10))
    for result in (
        ep.solve(problem, [0, 0], args=(points,), key=KEY),
        ep.restore(problem, [0, 0], args=(points,)),
    ):
        assert result.status == ep.Status.INFEASIBLE
        assert np.flatnonzero(result.violated[1][:, 0]).tolist() == [7, 4321]
        assert "ineq[7, 0]" in result.message


def test_equalities_on_rows_beside_a_plain_inequality():
    inputs = np.random.default_rng(0).normal(size=(3000, 2))
    problem = ep.Problem(
        lambda x, *_: -x[2],
        eq=ep.PerRow(lambda x, a, b: a @ x[:2] - b, 32),
        ineq=lambda x, *_: x[2] - x[0],
    )
    result = ep.solve(problem, np.zeros(3), args=(inputs, inputs @ [2, -1]), key=KEY)
    assert result.success
    assert_allclose(result.x, [2, -1, 2], atol=1e-8)
    assert_allclose(result.ineq_multipliers, 1, rtol=1e-6)


@pytest.mark.parametrize("by_batches", [False, True])
def test_the_link_keeps_a_multiplier_for_each_row(by_batches):
    values = POINTS[:1000, 0]
    link = ep.add_exact_penalty(ineq=ep.PerRow(lambda x, v: v - x, 100), num_constraints=1000)
    tx = optax.chain(link, optax.adam(optax.cosine_decay_schedule(0.05, 3000)))

    def step(carry, rows):
        x, state = carry
        given = (
            {"constraint_args": jnp.asarray(values)[rows], "rows": rows}
            if by_batches
            else {"constraint_args": values}
        )
        updates, state = tx.update(jnp.ones(()), state, x, **given)
        return (x + updates, state), None

    (x, state), _ = jax.lax.scan(
        step, (jnp.zeros(()), tx.init(jnp.zeros(()))), jax.random.randint(KEY, (3000, 100), 0, 1000)
    )
    assert_allclose(x, values.max(), atol=0.1)
    assert np.argmax(optax.tree_utils.tree_get(state, "multipliers")) == np.argmax(values)


def test_rows_settle_behind_adams_lag():
    values = POINTS[:1000, 1]
    link = ep.add_exact_penalty(ineq=ep.PerRow(lambda x, v: v - x, 100), num_constraints=1000)
    tx = optax.chain(link, ADAM.optimizer)

    def step(carry, _):
        updates, state = tx.update(jnp.ones(()), carry[1], carry[0], constraint_args=values)
        return (carry[0] + updates, state), None

    (x, _), _ = jax.lax.scan(step, (jnp.zeros(()), tx.init(jnp.zeros(()))), length=3000)
    assert_allclose(x, values.max(), atol=0.02)


def test_a_link_refuses_a_cap_on_rows():
    with pytest.raises(ValueError, match="`max_penalty` does not apply"):
        ep.add_exact_penalty(ineq=ep.PerRow(uncovered, 8), num_constraints=80, max_penalty=1.0)


def test_a_link_warns_of_rows_that_are_not_wrapped():
    tx = ep.add_exact_penalty(ineq=lambda x, v: v - x)
    with pytest.warns(UserWarning, match="PerRow"):
        tx.update(1.0, tx.init(0.0), 0.0, constraint_args=(np.ones(8),))
