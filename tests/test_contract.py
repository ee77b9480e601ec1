"""Every entrance under JAX's transformations and strict modes. Meshes are in `test_devices.py`."""

import contextlib
import gc
import os
import subprocess
import sys
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from tests.entrances import DIFFERENTIABLE, ENTRANCES, TARGET, TRANSFORMATIONS
from tests.work import slow_among


@contextlib.contextmanager
def strict_checks():
    gc.freeze()  # The leak check collects after every trace, which is slow on a large heap.
    try:
        with jax.checking_leaks(), jax.numpy_dtype_promotion("strict"):
            yield
    finally:
        gc.unfreeze()


@pytest.mark.parametrize(
    "name", slow_among(ENTRANCES, "optimiser", "standard errors", "step", "subgradient")
)
def test_an_entrance_under_jit_vmap_donation_and_strict_checks(name):
    entrance, expected = ENTRANCES[name]
    batch = jnp.stack([TARGET, TARGET])
    with strict_checks():
        answers = jax.jit(jax.vmap(entrance), donate_argnums=0)(batch)
    chex.assert_shape(answers, (2, 4))
    assert_allclose(answers, [expected] * 2, atol=0.03)
    assert jax.eval_shape(jax.vmap(entrance), jnp.zeros((0, 4))).shape == (0, 4)


@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.slow
def test_an_entrance_under_grad(name):
    with strict_checks():
        slope = jax.grad(lambda target: ENTRANCES[name][0](target)[0])(jnp.asarray(TARGET))
    assert_allclose(slope, DIFFERENTIABLE[name], atol=1e-6)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_optax_states_can_be_donated_and_compile_once_outside_jit(name):
    tx, params = TRANSFORMATIONS[name], jnp.zeros(4)

    def train_step(params, state):
        updates, state = tx.update(params - 1, state, params)
        return optax.apply_updates(params, updates), state

    params, state = train_step(*train_step(params, tx.init(params)))
    compilations = []
    listener = lambda event, *_, **__: compilations.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    expected, _ = train_step(params, state)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert [event for event in compilations if "backend_compile" in event] == []
    donating, fresh = jax.jit(train_step, donate_argnums=(0, 1)), jnp.zeros(4)
    assert_allclose(donating(*donating(*donating(fresh, tx.init(fresh))))[0], expected, atol=1e-12)


@pytest.mark.slow
def test_an_empty_batch_and_debug_nans():
    problem = ep.Problem(lambda x: x**2, ineq=lambda x: 1 - x)
    assert jax.vmap(lambda x: ep.solve(problem, x))(jnp.zeros(0)).x.shape == (0,)
    with jax.debug_nans():
        assert_allclose([ep.restore(problem, 0.0).x, ep.solve(problem, 0.0).x], 1)


def test_an_export_that_returns_a_result_is_serialised():
    problem = ep.Problem(lambda x: x**2, ineq=lambda x: {"floor": 1 - x})
    exported = jax.export.export(jax.jit(lambda x: ep.solve(problem, x)))(0.0)
    result = jax.export.deserialize(exported.serialize()).call(3.0)
    assert result.success
    assert_allclose(result.ineq_multipliers["floor"], 2)


@pytest.mark.slow
def test_optimisers_with_a_key_or_accumulation_and_other_kinds_of_key(tmp_path):
    noisy = optax.MultiSteps(optax.noisy_sgd(0.1, eta=1e-4, key=0), 2)
    problem = ep.Problem(
        ep.Expectation(lambda x, z: (x["a.b"] - z) ** 2 + (x["a"]["b"] - 1) ** 2, jax.random.normal)
    )
    options = {"key": jax.random.key(0, impl="rbg"), "method": ep.ProxLinear(optimizer=noisy)}

    def solve(steps, **more):
        return ep.solve(problem, {"a.b": 0.0, "a": {"b": 0.0}}, max_steps=steps, **options, **more)

    solve(101, checkpoint=tmp_path.as_uri())
    resumed = solve(300, checkpoint=tmp_path.as_uri())
    chex.assert_trees_all_close(resumed.state.x, solve(300).state.x, rtol=1e-9)
    assert any(tmp_path.iterdir())
    assert_allclose(resumed.x["a"]["b"], 1, atol=0.05)


def test_a_problem_that_is_dropped_frees_its_program_and_its_data():
    def solve_once():
        data = np.arange(1000.0)
        ep.solve(ep.Problem(lambda x: jnp.mean((x - data) ** 2)), 0.0)
        return weakref.ref(data)

    def programs():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    solve_once()
    before, data = programs(), solve_once()
    assert programs() <= before
    assert data() is None


@pytest.mark.slow
def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    script = (
        "import jax, epsmd_jax as ep\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        "print(ep.solve(ep.Problem(lambda x: x**2, ineq=lambda x: 1 - x), 0.0).x.item())"
    )
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | settings, text=True
        )
        for _ in range(2)
    )
    assert "cache_misses" in first
    assert "cache_misses" not in second
    assert_allclose(float(second.split()[-1]), 1, atol=1e-5)
