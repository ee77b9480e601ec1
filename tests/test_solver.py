"""The state machine: batching, resuming, history and compilation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from tests.work import work


def noisy_distance(x, noise, target):
    return jnp.sum((x["w"] - target - noise) ** 2)


def sample(key):
    return jax.random.normal(key, (2,))


def budget(x, target):
    return jnp.sum(x["w"]) - 1


def run(key=0, start=0.0, target=2.0, upper=5.0, step_size=0.01, max_steps=777, **options):
    problem = ep.Problem(
        ep.Expectation(noisy_distance, sample), ineq=budget, domain=ep.Box(-5.0, upper)
    )
    key = jax.random.key(key) if isinstance(key, int) else key
    x0, method = {"w": jnp.full(2, start, float)}, ep.Subgradient(step_size)
    return ep.solve(
        problem, x0, args=(target,), key=key, method=method, max_steps=max_steps, **options
    )


def test_new_numbers_compile_nothing_and_the_budget_is_met_exactly():
    assert run().steps == 777
    with work() as done:
        assert run(1, 0.5, 3.0, 4.0, 0.02, max_steps=31).steps == 31
    assert not {"trace", "jit(advance)"}.intersection(done)


def test_vmap_equals_a_loop_and_a_bad_traced_setting_is_a_status():
    keys = jax.random.split(jax.random.key(0), 4)
    numbers = np.array([[0, 2, 5, 0.01], [1, 3, 0.25, 0.02], [0, 2, -6, 0.01], [0, 2, 5, -0.1]])
    batch = jax.jit(jax.vmap(run))(keys, *numbers.T)
    for member in range(2):
        single = run(keys[member], *numbers[member].tolist())
        assert_allclose(batch.x["w"][member], single.x["w"], atol=1e-9)
        assert_allclose(batch.history.objective[member], single.history.objective, atol=1e-9)
    assert batch.status[2:].tolist() == [ep.Status.INVALID_INPUT] * 2
    assert batch.x["w"][2:].tolist() == [[0, 0], [0, 0]]
    assert "2 of 4: Invalid input" in str(batch)
    assert "estimates" in str(batch)


def test_legacy_keys_draw_the_same_samples():
    chex.assert_trees_all_equal(run(jax.random.PRNGKey(5)).x, run(5).x)
    assert not np.array_equal(run(5).x["w"], run(6).x["w"])


def test_a_resumed_run_equals_an_unbroken_one():
    chex.assert_trees_all_equal(run(key=None, state=run(max_steps=301).state).state, run().state)


def test_history_is_at_the_stride_and_holds_iterates_only_on_request():
    default = run().history
    assert default.x is None
    assert default.step.shape == (100,)
    assert default.step[0] == 0
    assert np.all(np.diff(default.step) > 0)
    result = run(history_stride=250, save_iterates=True)
    assert result.history.step.tolist() == [0, 250, 500, 750, 777]
    assert_allclose(result.history.x["w"][1], run(max_steps=250).x["w"], atol=1e-12)
    assert_allclose(result.history.violation, np.maximum(result.history.x["w"].sum(axis=1) - 1, 0))


CIRCLE = ep.Problem(lambda x, r: jnp.sum(x), eq=lambda x, r: {"radius": x @ x - r**2})


def test_a_loop_of_steps_equals_solve():
    state = ep.init(CIRCLE, [2, 0], args=(1.0,))
    for _ in range(60):
        state = ep.step(CIRCLE, state, args=(1.0,))
    result = ep.solve(CIRCLE, [2, 0], args=(1.0,))
    assert state.status == ep.Status.CONVERGED
    assert state.steps == result.steps < 60
    assert_allclose(state.x, result.x, atol=1e-12)


def test_out_of_steps_is_no_success_and_can_go_on_even_with_new_args():
    short = ep.solve(CIRCLE, [2, 0], args=(1.0,), max_steps=2)
    assert (short.status, short.success, short.steps) == (ep.Status.OUT_OF_STEPS, False, 2)
    done = ep.solve(CIRCLE, [2, 0], args=(1.0,), state=short.state)
    assert_allclose(done.x, -(0.5**0.5))
    assert_allclose(done.eq_multipliers["radius"], 0.5**0.5)
    assert_allclose(ep.solve(CIRCLE, [2, 0], args=(2.0,), state=done.state).x, -(2**0.5))
    assert not ep.solve(
        CIRCLE, [2, 0], args=(2.0,), state=done.state, max_steps=int(done.steps)
    ).success


def test_a_run_resumed_on_a_smaller_domain_moves_into_it():
    def solve(upper, state=None):
        return ep.solve(ep.Problem(jnp.negative, domain=ep.Box(0.0, upper)), 0.0, state=state)

    result = solve(1.0, solve(2.0).state)
    assert (result.x, result.success) == (1, True)


def test_the_report_is_short_and_readable():
    lines = str(ep.solve(CIRCLE, [2, 0], args=(1.0,))).splitlines()
    assert lines[0].startswith("Converged")
    assert "  x                [-0.707107 -0.707107]" in lines
    assert len(lines) < 10


def test_a_problem_is_an_immutable_pytree():
    problem = ep.Problem(jnp.sum, domain=ep.Box(0.0, 1.0))
    assert jax.tree.leaves(problem) == [0.0, 1.0]
    assert jax.tree.structure(jax.tree.map(bool, problem)) == jax.tree.structure(problem)
    with pytest.raises(AttributeError):
        problem.eq = jnp.sum


@pytest.mark.slow
def test_memory_does_not_grow_with_max_steps():
    def lowered(max_steps):
        return jax.jit(lambda start: run(start=start, max_steps=max_steps).x).lower(0.0).compile()

    short, long = (lowered(steps).memory_analysis().temp_size_in_bytes for steps in (1000, 10**9))
    assert long == short
