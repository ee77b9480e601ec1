"""Models with a state, physics, and weights of ±1, in float32."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import epsmd_jax as ep
from bench.problems import models

RANDOM = np.random.default_rng(0)
LABELS = (RANDOM.random(1500) < 0.2).astype(int)
DATA = np.float32(30 + 10 * (RANDOM.normal(size=(1500, 4)) + LABELS[:, None])), LABELS
ADAM = ep.ProxLinear(optimizer=optax.adam(optax.cosine_decay_schedule(0.02, 600)))


@pytest.fixture(autouse=True)
def _as_a_user_has_jax():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def with_flax():
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(4, 8, rngs=rngs), nnx.BatchNorm(8, rngs=rngs), nnx.relu
    model = nnx.Sequential(*layers, nnx.Dropout(0.2, rngs=rngs), nnx.Linear(8, 2, rngs=rngs))
    graph, params, state = nnx.split(model, nnx.Param, ...)

    def apply(params, state, inputs, training):
        model = nnx.merge(graph, params, state)
        model.train() if training else model.eval()
        return model(inputs), nnx.state(model, nnx.Not(nnx.Param))

    return apply, params, state


class Network(eqx.Module):
    layers: tuple

    def __init__(self, key):
        first, second = jax.random.split(key)
        norm = eqx.nn.BatchNorm(8, "batch", mode="batch")
        self.layers = (
            eqx.nn.Linear(4, 8, key=first),
            norm,
            eqx.nn.Dropout(0.2),
            eqx.nn.Linear(8, 2, key=second),
        )

    def __call__(self, x, state, key):
        x, state = self.layers[1](self.layers[0](x), state)
        return self.layers[3](self.layers[2](jax.nn.relu(x), key=key)), state


def with_equinox():
    model, statistics = eqx.nn.make_with_state(Network)(jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def apply(params, state, inputs, training):
        model = eqx.nn.inference_mode(eqx.combine(params, static), not training)
        keys = jax.random.split(state[1], len(inputs) + 1)
        outputs, statistics = jax.vmap(model, (0, None, 0), (0, None), axis_name="batch")(
            inputs, state[0], keys[1:]
        )
        return outputs, (statistics, keys[0])

    return apply, params, (statistics, jax.random.key(1))


@pytest.mark.parametrize("build", [with_flax, with_equinox])
@pytest.mark.slow
@pytest.mark.once
def test_batch_norm_and_dropout_end_feasible_as_the_model_will_be_used(build, tmp_path):
    apply, params, state = build()

    def loss(params, state, inputs, labels):
        logits, state = apply(params, state, inputs, True)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean(), state

    def excess(params, state, inputs, labels):
        losses = optax.softmax_cross_entropy_with_integer_labels(
            apply(params, state, inputs, False)[0], labels
        )
        return jnp.mean(losses, where=labels == 1) - 0.35

    def train(steps):
        problem = ep.Problem(ep.Minibatch(loss, 64), ineq=ep.Minibatch(excess, 64))
        options = {"key": jax.random.key(0), "method": ADAM, "checkpoint": tmp_path}
        return ep.solve(problem, params, args=DATA, model_state=state, max_steps=steps, **options)

    halfway, result = train(300), train(600)
    assert result.feasible
    assert -0.05 < excess(result.x, result.model_state, *DATA) <= 1e-6
    assert (
        np.mean(apply(result.x, result.model_state, DATA[0], False)[0].argmax(1) == LABELS) > 0.75
    )
    with pytest.raises(AssertionError):
        chex.assert_trees_all_equal(halfway.model_state, result.model_state)


@pytest.mark.slow
@pytest.mark.once
def test_poisson_is_met_to_an_accuracy_that_the_message_gives():
    problem, error = models.poisson(1)
    result = ep.solve(problem, models.first_layers((1, 16, 16, 1), 1), max_steps=15)
    assert error(result.x) < 1e-4
    assert f"met to {result.violation:.1e}" in result.message
    assert "hold together" not in result.message


@pytest.mark.slow
def test_more_equalities_than_weights_are_fitted_as_closely_as_they_can_be():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(150, 100))
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    exact = matrix @ np.ones(100)
    noisy = exact + 1e-4 * random.normal(size=150)
    problem = ep.Problem(lambda x, _: x @ x, eq=lambda x, targets: matrix @ x - targets)
    result = ep.solve(problem, np.zeros(100), args=(noisy,))
    assert (result.status, result.steps) == (ep.Status.STALLED, 1)
    assert_allclose(result.x, np.linalg.lstsq(matrix, noisy)[0], atol=1e-5)
    assert f"met to {result.violation:.1e}" in result.message
    assert "from a local optimum" not in result.message
    assert ep.solve(problem, np.zeros(100), args=(exact,)).success
    conflicting = ep.solve(problem, np.zeros(100), args=(random.normal(size=150),))
    assert conflicting.status == ep.Status.INFEASIBLE


def test_a_run_that_blows_up_returns_no_point_worse_than_one_it_recorded():
    problem = ep.Problem(lambda x: jnp.sum(x**2), eq=lambda x: x[0] - 1)
    result = ep.solve(
        problem, [0.0, 0.0], method=ep.Subgradient(lambda k: 0.01 * 1.2**k), max_steps=40
    )
    history = result.history
    assert history.violation[-1] > 100
    assert not np.any(
        (history.violation < result.violation) & (history.objective < result.objective)
    )


@pytest.mark.slow
def test_signs_are_recovered_by_solve_and_by_the_link():
    inputs = np.float32(np.random.default_rng(0).normal(size=(200, 30)))
    truth, start = np.sign(inputs[0]), np.full(30, 0.1, np.float32)

    def loss(w):
        return jnp.mean((inputs @ (w - truth)) ** 2)

    result = ep.solve(
        ep.Problem(loss, domain=ep.Signs()), start, method=ADAM, max_steps=100, save_iterates=True
    )
    assert_array_equal(result.x, truth)
    assert_array_equal(np.abs(result.history.x), 1)
    assert (result.feasible, result.success) == (True, False)
    tx, w = optax.chain(optax.adam(0.02), ep.apply_mirror_map(ep.Signs())), start
    state = tx.init(w)
    for _ in range(100):
        updates, state = tx.update(jax.grad(loss)(w), state, w)
        w = optax.apply_updates(w, updates)
    assert_allclose(w, truth, atol=1e-6)
