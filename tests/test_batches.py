"""A large batch runs in turns, and must give what each member gives alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import epsmd_jax as ep
from epsmd_jax._src.tracing.in_xla.whole_run import as_whole_run

SIZE = 2 * 64 + 37


def shifted(value, shared):
    return as_whole_run(lambda: 2 * value + shared)


@given(st.integers(0, 300))
def test_any_batch_size_gives_each_member_its_own_answer(size):
    values = np.arange(size, dtype=float)
    batch = jax.vmap(shifted, (0, None))(values, jnp.arange(3.0))
    assert_array_equal(batch, 2 * values[:, None] + np.arange(3)[None])


def test_a_batch_of_batches():
    values = np.arange(99.0).reshape(9, 11)
    assert_array_equal(jax.vmap(jax.vmap(shifted))(values, values), 3 * values)


def test_an_accelerator_gets_the_whole_batch_at_once():
    def loops(platform):
        exported = jax.export.export(jax.jit(jax.vmap(shifted)), platforms=[platform])
        return "stablehlo.while" in exported(np.ones(200), np.ones(200)).mlir_module()

    assert [loops(platform) for platform in ("cpu", "cuda", "tpu")] == [True, False, False]


@pytest.mark.slow
def test_a_large_batch_with_a_bad_member_is_solved_and_differentiated():
    circle = ep.Problem(lambda x, radius: jnp.sum(x), eq=lambda x, radius: x @ x - radius**2)
    radii = np.geomspace(0.1, 100, SIZE)
    radii[7] = np.nan

    def solve(radius):
        result = ep.solve(circle, jnp.array([1.0, 0.0]), args=(radius,))
        return result.objective, result

    slopes, results = jax.vmap(jax.grad(solve, has_aux=True))(radii)
    good = np.isfinite(radii)
    assert_array_equal(results.success, good)
    assert_allclose(results.objective[good], -(2**0.5) * radii[good], rtol=1e-7)
    assert_allclose(slopes[good], -(2**0.5), rtol=1e-6)
