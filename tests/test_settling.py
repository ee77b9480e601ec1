"""A chain through what may happen in a run: a far start, rest, a spike, and limits that change."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.problems import adult, digits

pytestmark = pytest.mark.once
ADULT = Path(os.environ.get("ADULT", "adult"))


@pytest.fixture(params=[True, False], ids=["one pass", "functions"])
def train(request):
    def run(loss, constraint, start, optimizer, inputs, kind="ineq", **options):
        """The iterates and the last state, in float32. Each step gets one of `inputs`."""
        x, inputs = jnp.asarray(start, jnp.float32), jnp.asarray(inputs, jnp.float32)
        functions = {} if request.param else {kind: constraint}
        size = constraint(x, inputs[0]).size
        link = ep.add_exact_penalty(num_constraints=size, **functions, **options)
        tx = optax.chain(link, optimizer)

        def step(carry, given):
            x, state = carry

            def total(x):
                values = {kind: constraint(x, given)}
                term = ep.penalty_term(state, **values) if request.param else 0
                return loss(x, given) + term, values

            grads, values = jax.grad(total, has_aux=True)(x)
            extras = {"constraint_values": values, "constraint_args": (given,)}
            updates, state = tx.update(grads, state, x, **extras)
            return (x + updates, state), x + updates

        with jax.enable_x64(False):
            (_, state), path = jax.lax.scan(step, (x, tx.init(x)), inputs)
        return np.asarray(path), state

    return run


def adam(rate, steps, **options):
    return optax.adam(optax.cosine_decay_schedule(rate, steps), **options)


def distance(x, _):
    return jnp.sum((x - jnp.array([3, 4], x.dtype)) ** 2)


def disc(x, _):
    return x @ x - 1


@pytest.mark.parametrize("start", [(100, 100), (3 + 1e-5, 4 + 1e-5), (3, 4)], ids=str)
@pytest.mark.parametrize(
    "optimizer",
    [optax.sgd(0.01), optax.adam(0.01), optax.rmsprop(0.002)],
    ids=["sgd", "adam", "rms"],
)
def test_the_disc_is_reached_from_far_and_from_rest(train, start, optimizer):
    path, _ = train(distance, disc, start, optimizer, np.zeros(80_000))
    assert np.abs(path[-1000:] - [0.6, 0.8]).max() < 0.005


@pytest.mark.parametrize("noise", [0.1, 1])
@pytest.mark.parametrize("optimizer", [optax.sgd, optax.adam], ids=["sgd", "adam"])
def test_a_fitted_model_is_moved_by_a_noisy_limit(train, optimizer, noise):
    draws = noise * np.random.default_rng(0).normal(size=3000)
    decaying = optimizer(optax.cosine_decay_schedule(0.02, 3000))
    path, _ = train(distance, lambda x, z: x @ x - 1 + z, (3.01, 4.01), decaying, draws)
    assert_allclose(path[-1], [0.6, 0.8], atol=0.05)


def test_the_disc_with_accumulated_steps(train):
    optimizer = optax.MultiSteps(optax.adam(0.01), 8).gradient_transformation()
    path, _ = train(distance, disc, (0, 0), optimizer, np.zeros(20_000))
    assert np.abs(path[-5000:] - [0.6, 0.8]).max() < 0.02


def capped(train, caps):
    return train(lambda t, _: (t - 3) ** 2, lambda t, cap: t - cap, 0, adam(0.02, 3000), caps)[0]


@pytest.mark.parametrize(("step", "cap"), [(20, 1001), (20, -1001), (1000, 1001), (1000, -1001)])
def test_one_odd_value_is_forgotten(train, step, cap):
    path = capped(train, np.where(np.arange(3000) == step, cap, 1))
    assert_allclose(path[step + 300 :], 1, atol=0.05)
    assert_allclose(path[-1], 1, atol=1e-3)


def test_a_limit_that_binds_late_is_met(train):
    assert_allclose(capped(train, np.repeat([100, 1, 1], 1000))[1300:], 1, atol=0.05)


def test_a_limit_that_is_infeasible_and_then_is_not(train):
    pair = (lambda x, _: (x - 1) ** 2), (lambda x, limit: x**2 - limit)
    path, _ = train(*pair, 0.5, optax.sgd(0.01), np.repeat([-0.1, 0.25, 0.25], 600))
    assert np.abs(path[400:600]).max() < 0.15
    assert_allclose(path[900:], 0.5, atol=0.025)
    assert_allclose(path[-1], 0.5, atol=1e-3)


def apart(x, _):
    return jnp.array([x[0], 1 - x[0]])


def test_contradictory_limits_leave_x_at_their_least_violation(train):
    path, _ = train(distance, apart, (0, 0), optax.sgd(0.01), np.zeros(100_000))
    assert np.abs(path[2000:] - [0.5, 4]).max() < 0.05


@pytest.mark.parametrize("noise", [0.03, 0.3])
@pytest.mark.parametrize(
    "optimizer",
    [optax.sgd(0.01), optax.sgd(0.002, momentum=0.9), optax.adam(0.03)],
    ids=["sgd", "momentum", "adam"],
)
def test_they_do_under_noise_too(train, optimizer, noise):
    draws = noise * np.random.default_rng(0).normal(size=(20_000, 2))
    path, state = train(distance, lambda x, z: apart(x, z) + z, (0, 0), optimizer, draws)
    errors = np.abs(path[2000:, 0] - 0.5)
    assert errors.max() < 3
    assert np.median(errors) < 0.4
    assert ep.constraint_report(state).unmet.all()


def test_gates_follow_a_falling_target(train):
    targets = np.maximum(20 - 8 * np.arange(3000) / 1000, 12)
    path, _ = train(
        lambda z, _: -jnp.arange(1, 21, dtype=z.dtype) @ jax.nn.sigmoid(z),
        lambda z, target: jax.nn.sigmoid(z).sum() - target,
        np.full(20, 5),
        adam(0.1, 3000),
        targets,
        kind="eq",
    )
    assert_allclose(jax.nn.sigmoid(path[-1]).sum(), 12, rtol=5e-3)


@pytest.mark.parametrize(
    "optimizer",
    [adam(0.01, 1500, b1=0.97), optax.sgd(optax.cosine_decay_schedule(0.003, 1500), momentum=0.9)],
    ids=["adam", "momentum"],
)
def test_a_concave_trade_off_settles_behind_a_long_lag(train, optimizer):
    def bump(t):
        return 1 - jnp.exp(-(t**2))

    pair = (lambda t, _: bump(t - 1)), (lambda t, _: bump(t + 1) - 0.7)
    path, _ = train(*pair, 0.5, optimizer, np.zeros(1500))
    assert_allclose(bump(path[-1] - 1), bump(np.sqrt(-np.log(0.3)) - 2), rtol=5e-3)


def test_rare_groups_in_tiny_batches_get_their_caps(train):
    def excess(levels, members):
        counts = members.sum(0)
        return jnp.where(
            counts > 0, (members @ levels) @ members / jnp.maximum(counts, 1) - 1, jnp.nan
        )

    groups = np.random.default_rng(0).choice(4, (4000, 8), p=[0.6, 0.3, 0.09, 0.01])
    path, _ = train(
        lambda levels, members: jnp.mean((members @ levels - 2) ** 2),
        excess,
        np.zeros(4),
        adam(0.02, 4000),
        np.eye(4)[groups],
    )
    assert_allclose(path[-1], 1, atol=0.05)


@pytest.mark.parametrize("optimizer", [optax.sgd(0.01), adam(0.05, 3000)], ids=["sgd", "adam"])
def test_a_cap_on_the_multipliers_gives_the_exact_penalty(train, optimizer):
    # The violation is x itself, so the penalty shortens (3, 4) by half the cap.
    path, state = train(
        distance, lambda x, _: x, (0, 0), optimizer, np.zeros(3000), max_penalty=5.0
    )
    assert_allclose(path[-1], [1.5, 2], atol=0.01)
    assert_allclose(optax.tree_utils.tree_get(state, "multipliers"), [3, 4], rtol=0.02)


def test_the_rate_scales_the_ascent_and_zero_stops_it(train):
    def multiplier(rate):
        options = {"multiplier_rate": rate}
        state = train(distance, disc, (1, 1), optax.sgd(1e-3), np.zeros(2), **options)[1]
        return ep.constraint_report(state).multipliers[0]

    assert multiplier(0) == 0 < multiplier(1)
    assert_allclose(multiplier(0.5), multiplier(1) / 2, rtol=0.02)


def test_the_options_may_be_traced():
    def final(cap, rate):
        link = ep.add_exact_penalty(ineq=lambda x: x - 1, max_penalty=cap, multiplier_rate=rate)
        tx = optax.chain(link, optax.sgd(0.05))

        def step(carry, _):
            updates, state = tx.update(2 * (carry[0] - 3), carry[1], carry[0])
            return (carry[0] + updates, state), None

        return jax.lax.scan(step, (jnp.zeros(()), tx.init(jnp.zeros(()))), length=3000)[0][0]

    # The multiplier is 4. Under a lower cap p, x is 3 - p/2.
    found = jax.vmap(final)(jnp.array([1.0, 3, 10, jnp.inf]), jnp.array([1.0, 2, 0.5, 1]))
    assert_allclose(found, [2.5, 1.5, 1, 1], atol=1e-4)


@pytest.mark.parametrize("name", ["max_penalty", "multiplier_rate"])
@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        ep.add_exact_penalty(num_constraints=1, **{name: value})


@pytest.mark.slow
@pytest.mark.skipif(not ADULT.exists(), reason="needs the Adult data")
@pytest.mark.parametrize("seed", range(3))
def test_lion_holds_a_parity_gap_on_adult(seed):
    data = tuple(map(jnp.asarray, adult.load(ADULT)[0]))
    tx = optax.chain(ep.add_exact_penalty(num_constraints=8), optax.lion(5e-4))

    def step(carry, rows):
        (params, state), batch = carry, [column[rows] for column in data]

        def total(params):
            values = {"ineq": adult.parity(params, *batch)}
            return adult.loss(params, *batch) + ep.penalty_term(state, **values), values

        grads, values = jax.grad(total, has_aux=True)(params)
        updates, state = tx.update(grads, state, params, constraint_values=values)
        return (optax.apply_updates(params, updates), state), None

    def stretch(carry, batches):
        carry = jax.lax.scan(step, carry, batches)[0]
        return carry, adult.parity(carry[0], *data).max() + adult.PARITY

    params = adult.first_network(data[0].shape[1], seed)
    rows = np.random.default_rng(seed).integers(len(data[0]), size=(15, 200, adult.BATCH))
    gaps = jax.lax.scan(stretch, (params, tx.init(params)), rows)[1]
    assert_allclose(gaps[8:], adult.PARITY, atol=0.025)
    assert_allclose(gaps[8:].mean(), adult.PARITY, atol=0.005)


@pytest.mark.slow
def test_thousands_of_equalities_let_a_network_learn_before_they_bind():
    method = ep.ProxLinear(optimizer=adam(0.03, digits.STEPS))
    with jax.enable_x64(False):
        (data, _, test), key = digits.load(), jax.random.key(0)
        options = {"args": data, "key": key, "method": method, "max_steps": digits.STEPS}
        result = ep.solve(digits.PROBLEM, digits.first_network(key), **options)
        assert result.feasible
        assert digits.accuracy(result.x, *test) > 0.96  # The straight-through estimator's is 0.98.
