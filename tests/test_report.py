"""`constraint_report`, against values whose means and noise are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import epsmd_jax as ep

pytestmark = pytest.mark.once
KEY = jax.random.key(0)


def limits(x, z):
    """At (1, 0, 2) the sum and the cost bind, with multipliers of 2 and 4. No x meets the risk."""
    ineq = {"cost": x[0] - 1, "risk": x[1] ** 2 + 0.3, "slack": jnp.array([x[0] - 5, -x[2]])}
    noisy = jax.tree.map(lambda value: value + 0.3 * z, ineq)
    return {"ineq": noisy, "eq": {"sum": x[2] - 2}}


LIKE = limits(np.zeros(3), 0.0)


def trained(key, one_pass=True):
    functions = {kind: lambda x, z, kind=kind: limits(x, z)[kind] for kind in LIKE}
    link = ep.add_exact_penalty(**({"num_constraints": 5} if one_pass else functions))
    tx = optax.chain(optax.identity(), link, optax.adam(0.005))

    def step(carry, z):
        x, state = carry

        def total(x):
            term = ep.penalty_term(state, **limits(x, z)) if one_pass else 0
            return (x[0] - 3) ** 2 + (x[1] - 1) ** 2 + (x[2] - 3) ** 2 + term

        extras = {"constraint_values": limits(x, z), "constraint_args": (z,)}
        updates, state = tx.update(jax.grad(total)(x), state, x, **extras)
        return (x + updates, state), None

    x = jnp.zeros(3)
    return jax.lax.scan(step, (x, tx.init(x)), jax.random.normal(key, (3000,)))[0][1]


@pytest.mark.parametrize("one_pass", [True, False])
def test_it_tells_a_met_limit_from_one_that_cannot_be_by_name(one_pass):
    states = jax.vmap(lambda key: trained(key, one_pass))(jax.random.split(KEY, 32))
    report = jax.jit(jax.vmap(lambda state: ep.constraint_report(state, like=LIKE)))(states)
    assert report.unmet["ineq"]["risk"].all()
    assert sum(map(np.sum, jax.tree.leaves(report.unmet))) == 32
    means = jax.tree.map(lambda a: a.mean(0), report)
    assert_allclose(means.multipliers["ineq"]["cost"], 4, rtol=0.1)
    assert_allclose(means.multipliers["eq"]["sum"], 2, rtol=0.1)
    assert_allclose(means.values["ineq"]["slack"], [-4, -2], atol=0.05)
    assert_allclose(means.values["ineq"]["risk"], 0.3, atol=0.03)
    # A batch of states needs no `vmap`.
    jax.tree.map(assert_allclose, ep.constraint_report(states, like=LIKE), report)


@jax.jit
def reports_of(values):
    """After these values of an inequality, by run and step."""
    tx, x = ep.add_exact_penalty(num_constraints=1), jnp.zeros(())

    def step(state, value):
        return tx.update(x, state, x, constraint_values={"ineq": value})[1], None

    return ep.constraint_report(
        jax.vmap(lambda run: jax.lax.scan(step, tx.init(x), run)[0])(values)
    )


@given(st.floats(-6, 6), st.floats(-3, 3), st.sampled_from([20, 400]))
def test_the_errors_are_the_spread_of_the_means(exponent, mean, steps):
    draws = np.random.default_rng(0).normal(size=(500, steps))
    report = reports_of(10**exponent * (mean + draws))
    assert_allclose(report.errors.mean(), report.values.std(), rtol=0.15)
    assert_allclose(report.values.mean() / 10**exponent, mean, atol=0.1)


@pytest.mark.parametrize(("mean", "least", "most"), [(0, 0, 0.01), (1, 0.99, 1)])
def test_noise_alone_is_rarely_taken_for_a_violation(mean, least, most):
    report = reports_of(mean + np.random.default_rng(0).normal(size=(500, 400)))
    assert least <= report.unmet.mean() <= most


@pytest.mark.parametrize("value", [-1.0, 1.0])
def test_an_equality_is_unmet_on_either_side(value):
    tx = ep.add_exact_penalty(num_constraints=1)
    state = tx.init(0.0)
    assert not ep.constraint_report(state).unmet
    for _ in range(3):
        state = tx.update(0.0, state, 0.0, constraint_values={"eq": value})[1]
    assert ep.constraint_report(state).unmet


def test_it_prints_a_line_for_each_name():
    state = trained(KEY, one_pass=False)
    lines = [line.split() for line in str(ep.constraint_report(state, like=LIKE)).splitlines()]
    assert [(line[0], line[-1]) for line in lines] == [
        ("constraint", "unmet"),
        ("eq.sum", "no"),
        ("ineq.cost", "no"),
        ("ineq.risk", "yes"),
        ("ineq.slack[0]", "no"),
        ("ineq.slack[1]", "no"),
    ]
    flat = ep.constraint_report(state)
    assert_array_equal(np.flatnonzero(flat.unmet), [2])
    assert len(str(flat).splitlines()) == 6  # Without the room for 256.


def test_it_reads_a_flax_optimizer():
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    tx = optax.chain(ep.add_exact_penalty(num_constraints=2), optax.sgd(0.1))
    optimizer, values = nnx.Optimizer(model, tx, wrt=nnx.Param), {"ineq": {"a": -1.0, "b": 2.0}}
    for _ in range(3):
        grads = jax.tree.map(jnp.zeros_like, nnx.state(model, nnx.Param))
        optimizer.update(model, grads, constraint_values=values)
    report = ep.constraint_report(optimizer.opt_state, like=values)
    assert (report.values, report.unmet) == (values, {"ineq": {"a": False, "b": True}})


@pytest.mark.parametrize(
    ("links", "like", "error", "words"),
    [
        (0, None, ValueError, "holds 0"),
        (2, None, ValueError, "holds 2"),
        (1, np.ones(2), TypeError, "`like` must be"),
        (1, {"ineq": np.ones(3)}, ValueError, "3 numbers.*2 constraints"),
        (1, {"ineq": 1.0}, ValueError, "1 numbers.*2 constraints"),
    ],
)
def test_bad_input_is_named(links, like, error, words):
    tx = optax.chain(*[ep.add_exact_penalty(num_constraints=2)] * links, optax.sgd(1.0))
    with pytest.raises(error, match=words):
        ep.constraint_report(tx.init(0.0), like=like)
