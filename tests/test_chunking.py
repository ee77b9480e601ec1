"""A large batch runs in chunks, and must give what each member gives alone."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import epsmd_jax as ep
from epsmd_jax._src.support.chunking import CHUNK, where_needed

SIZE = 2 * CHUNK + 37
VALUES = np.arange(SIZE, dtype=float)


def doubled_where(needed, value):
    return where_needed(needed, lambda: 2 * value + jnp.arange(3), jnp.full(3, -1.0))


BATCHED = jax.jit(jax.vmap(doubled_where))


def expected(needed):
    return np.where(needed[..., None], 2 * VALUES[:, None] + np.arange(3), -1)


@given(st.integers(0, SIZE), st.integers(0, 2**32 - 1))
def test_any_members_may_need_the_work(count, seed):
    needed = np.random.default_rng(seed).permutation(SIZE) < count
    assert_array_equal(BATCHED(needed, VALUES), expected(needed))


def test_a_batch_of_batches():
    needed = np.stack([VALUES % 2 == 0, VALUES == 300, VALUES >= 0, VALUES < 0])
    assert_array_equal(jax.vmap(BATCHED, (0, None))(needed, VALUES), expected(needed))


def test_members_that_have_ended_are_not_computed():
    seen = set()

    def member(value):
        def compute():
            jax.debug.callback(lambda number: seen.add(float(number)), value)
            return value + 1

        return where_needed(value % 100 == 0, compute, value)

    jax.jit(jax.vmap(member))(VALUES).block_until_ready()
    jax.effects_barrier()
    assert seen == set(VALUES[::100])


def test_an_accelerator_gets_the_whole_batch_at_once():
    def loops(platform):
        exported = jax.export.export(BATCHED, platforms=[platform])(VALUES > 9, VALUES)
        return "stablehlo.while" in exported.mlir_module()

    assert [loops(platform) for platform in ("cpu", "cuda", "tpu")] == [True, False, False]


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
