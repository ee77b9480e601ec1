"""Constraints on a model in evaluation mode, whose running statistics follow its weights."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from epsmd_jax._src.training import running_statistics

RANDOM = np.random.default_rng(0)
INPUTS = 5 + RANDOM.normal(size=(1000, 2))
TARGETS = (INPUTS - INPUTS.mean(0)) @ [1.0, -0.5] + 2
COLUMN = np.array([1.0, 3.0])
START = {"w": np.zeros(2), "b": np.zeros(())}


def averaged(old, new):
    return 0.98 * old + 0.02 * new


def as_in_flax(old, new):
    return jax.lax.stop_gradient(averaged(old, new))


def centred_loss(update):
    def loss(params, mean, inputs, targets):
        hidden = inputs @ params["w"]
        errors = hidden - hidden.mean() + params["b"] - targets
        return jnp.mean(errors**2), update(mean, hidden.mean())

    return loss


def predict(params, mean, inputs):
    return inputs @ params["w"] - mean + params["b"]


def mean_cap(params, mean, inputs, targets):
    return predict(params, mean, inputs).mean() - 1


def often_missing_cap(params, mean, inputs, targets):
    """NaN on about half of the batches, as for a small group."""
    is_present = jnp.any(inputs[:, 0] > 7.3).astype(inputs.dtype)
    slack = predict(params, mean, inputs).mean() * is_present / is_present - 100
    return mean_cap(params, mean, inputs, targets), slack


def train(loss, ineq, state=0.0, start=START):
    method = ep.ProxLinear(optimizer=optax.adam(optax.cosine_decay_schedule(0.02, 1500)))
    return ep.solve(
        ep.Problem(ep.Minibatch(loss, 64), ineq=ineq),
        start,
        args=(INPUTS, TARGETS),
        model_state=state,
        method=method,
        key=jax.random.key(0),
        max_steps=1500,
    )


@pytest.mark.parametrize(
    ("loss", "cap"),
    [
        (centred_loss(averaged), mean_cap),
        (jax.jit(centred_loss(as_in_flax)), mean_cap),
        (centred_loss(as_in_flax), often_missing_cap),
    ],
    ids=["plain", "stopped inside jit", "with an empty group"],
)
def test_a_cap_on_a_centred_model_moves_only_the_bias(loss, cap):
    """The mean prediction is b. So b = 1, w is as without the cap, and λ = 2(2 − b)."""
    result = train(loss, ep.Minibatch(cap, 64))
    assert result.feasible
    assert_allclose(result.x["w"], [1, -0.5], atol=0.05)
    assert_allclose(result.x["b"], 1, atol=0.05)
    assert_allclose(jax.tree.leaves(result.ineq_multipliers)[0], 2, rtol=0.1)


def test_an_average_that_is_corrected_for_its_start_gives_the_same_answer():
    """As in Equinox. The memory is long, so the correction lasts for the whole run."""

    def cap(params, state, inputs, targets):
        mean = state["mean"] / (1 - 0.998 ** jnp.maximum(state["count"], 1))
        return mean_cap(params, mean, inputs, targets)

    def update(old, new):
        return {"mean": 0.998 * old["mean"] + 0.002 * new, "count": old["count"] + 1}

    result = train(centred_loss(update), ep.Minibatch(cap, 64), {"mean": 0.0, "count": 0})
    assert_allclose(cap(result.x, result.model_state, INPUTS, TARGETS), 0, atol=0.05)
    assert_allclose(result.x["w"], [1, -0.5], atol=0.05)


def test_an_average_of_inputs_in_raw_units_does_not_hide_a_cap():
    """It starts a million off, and its approach would pass for noise in the cap."""

    def loss(params, mean, inputs, targets):
        errors = (inputs - inputs.mean(0)[None]) @ params["w"] + params["b"] - targets
        return jnp.mean(errors**2), as_in_flax(mean, inputs.mean(0))

    def cap(params, mean, inputs, targets):
        return (inputs.mean(0) - mean) @ params["w"] + params["b"] - 1

    start = START | {"w": np.ones(2)}
    result = train(loss, ep.Minibatch(cap, 64), np.full(2, 1e6), start)
    assert_allclose(result.x["w"], [1, -0.5], atol=0.05)
    assert_allclose(result.x["b"], 1, atol=0.05)
    assert_allclose(result.ineq_multipliers, 2, rtol=0.1)


def test_a_count_is_met_without_leaving_the_statistics_behind():
    def shortfall(params, state, inputs, targets):
        return 0.7 - jnp.mean(predict(params, state["mean"], inputs) > 2)

    loss = centred_loss(lambda old, new: old | {"mean": averaged(old["mean"], new)})
    state = {"mean": 0.0, "flag": True, "count": 0, "key": jax.random.key(1)}
    result = train(loss, ep.Minibatch(shortfall, 64), state)
    assert result.feasible
    assert_allclose(result.model_state["mean"], np.mean(INPUTS @ result.x["w"]), atol=0.05)


def test_a_statistic_from_a_while_loop_is_held_fixed():
    def through_a_loop(old, new):
        _, new = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1]), (0, new))
        return as_in_flax(old, new)

    result = train(centred_loss(through_a_loop), ep.Minibatch(mean_cap, 64))
    assert mean_cap(result.x, result.model_state, INPUTS, TARGETS) <= 1e-8


def seen_by_constraints(update, weight, old, loss=lambda weight, old: weight**2):
    def objective(old, weight):
        return loss(weight, old), update(old, weight, jnp.asarray(COLUMN))

    return running_statistics.evaluate(objective, lambda seen, _: seen, old, weight)[1]


@settings(max_examples=10)
@given(st.floats(0, 0.9999), st.floats(-10, 10), st.floats(-1e6, 1e6))
def test_an_average_is_replaced_by_the_batchs_statistic(momentum, weight, old):
    def update(old, weight, column):
        return old + (1 - momentum) * (jnp.var(weight * column) - old)

    found = jax.value_and_grad(seen_by_constraints, 1)(update, jnp.array(weight), jnp.array(old))
    assert_allclose(found, [weight**2, 2 * weight], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [(jnp.mean, 2), (jnp.var, 1), (jnp.max, 3), (jnp.median, 2), (lambda c: c @ c / 2, 5)],
)
def test_an_average_of_the_data_alone_is_replaced_too(statistic, expected):
    def update(old, weight, column):
        return averaged(old, statistic(column))

    assert_allclose(seen_by_constraints(update, jnp.array(3.0), jnp.array(7.0)), expected)


@pytest.mark.parametrize("target", [lambda c: c, lambda c: c[:1], jnp.ravel, jnp.flip, jnp.exp])
def test_limits_that_are_annealed_towards_constants_are_left_as_they_are(target):
    def update(old, weight, column):
        return averaged(old, target(column))

    assert_allclose(seen_by_constraints(update, jnp.array(3.0), jnp.full(2, 7.0)), [7, 7])


# The batch's statistic is 4, the count 5, the size 8, and x is 2.
USES_OF_A_COUNT = {
    "a correction": (lambda mean, count, size, x: x * (mean / (1 - 0.98**count)), 8),
    "one in a jit": (jax.jit(lambda mean, count, size, x: mean * (1 / (1 - 0.98**count))), 4),
    "a moving limit": (lambda mean, count, size, x: x * mean - count, 3),
    "one on the average": (lambda mean, count, size, x: mean - count, -1),
    "a moving scale": (lambda mean, count, size, x: x * mean / count, 1.6),
    "both": (lambda mean, count, size, x: mean / count - count, -4.2),
    "alone": (lambda mean, count, size, x: 1.0 * count, 5),
    "a fixed size": (lambda mean, count, size, x: mean / size, 0.5),
}


@pytest.mark.parametrize(("use", "expected"), USES_OF_A_COUNT.values(), ids=USES_OF_A_COUNT)
def test_a_count_is_left_as_it_is_unless_it_only_corrects_an_average(use, expected):
    def objective(state, x):
        return x, (averaged(state[0], jnp.mean(x * COLUMN)), state[1] + 1, state[2])

    state, x = (jnp.array(7.0), jnp.int32(5), jnp.int32(8)), jnp.array(2.0)
    (_, following), found = running_statistics.evaluate(
        objective, lambda s, x: use(*s, x), state, x
    )
    assert_allclose(found, expected, rtol=1e-6)
    assert following[1:] == (6, 8)


OTHER_STATES = {
    "a copy of the weights": lambda old, weight, column: averaged(old, weight),
    "a total": lambda old, weight, column: old + jnp.sum(weight * column),
    "a maximum": lambda old, weight, column: jnp.maximum(old, jnp.max(weight * column)),
    "the last value": lambda old, weight, column: jnp.sum(weight * column),
    "hidden in a branch": lambda old, weight, column: jax.lax.cond(
        weight > 0, as_in_flax, jnp.minimum, old, jnp.mean(weight * column)
    ),
}


@pytest.mark.parametrize("update", OTHER_STATES.values(), ids=OTHER_STATES)
def test_other_state_is_left_as_it_is(update):
    found = jax.value_and_grad(seen_by_constraints, 1)(update, jnp.array(2.0), jnp.array(7.0))
    assert found == (7, 0)


def test_an_average_that_the_loss_reads_is_left_as_it_is():
    def update(old, weight, column):
        return averaged(old, jnp.mean(weight * column))

    assert seen_by_constraints(update, jnp.array(2.0), jnp.array(7.0), loss=jnp.multiply) == 7
