"""A batch runs as one kernel or in turns, and must give what each member gives alone."""

import chex
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import epsmd_jax as ep
from epsmd_jax._src.backends.in_xla import joining, whole_run
from epsmd_jax._src.backends.in_xla.whole_run import as_whole_run

SIZE = 2 * 64 + 37


def shifted(value, shared):
    return as_whole_run(lambda: 2 * value + shared)


@pytest.mark.parametrize("is_joined", [False, True])
@pytest.mark.parametrize("size", [0, 1, 63, 129, SIZE])
def test_any_batch_size_gives_each_member_its_own_answer(size, is_joined, monkeypatch):
    if not is_joined:
        monkeypatch.setattr(joining, "TESTED_VERSIONS", ())
    values = np.arange(size, dtype=float)
    batch = jax.vmap(shifted, (0, None))(values, jnp.arange(3.0))
    assert_array_equal(batch, 2 * values[:, None] + np.arange(3)[None])


def test_a_batch_of_batches():
    values = np.arange(99.0).reshape(9, 11)
    assert_array_equal(jax.vmap(jax.vmap(shifted))(values, values), 3 * values)


def lowered(function, *inputs):
    return jax.jit(jax.vmap(lambda *own: as_whole_run(lambda: function(*own)))).lower(*inputs)


def on_host(a):
    return jax.pure_callback(np.sin, a, a, vmap_method="sequential")


@jax.custom_vjp
def own_rule(a):
    return jnp.tanh(a)


own_rule.defvjp(lambda a: (jnp.tanh(a), a), lambda a, weights: (3 * a * weights,))
PLACES = np.array([[5, 0], [-1, 2], [5, 0], [9, 1]])
UNARY = """abs acos asin asinh atan atanh cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1 floor
    log1p logistic round sign sin sinh square tan tanh"""
# For each, whether it can be part of one kernel.
OPERATIONS = {
    "entrywise": (lambda a: [getattr(lax, name)(a / 9) for name in UNARY.split()], True),
    "powers": (lambda a: (lax.atan2(a, a.T), (1 + a**2) ** a, a % 0.3, lax.acosh(2 + a**2)), True),
    "moves": (
        lambda a: (a[::-1].T, jnp.tile(a, 2), jnp.pad(a, 1), jnp.split(a, 2), a[PLACES]),
        True,
    ),
    "reductions": (lambda a: (a.sum(), a.prod(0), a.max(1), a.argmin(0), (a > 0).sum()), True),
    "long sum": (lambda a: jnp.sum(jnp.sin(a[0, 0] * jnp.arange(9000, dtype=a.dtype))), True),
    "products": (lambda a: (a @ a, jnp.tile(a, (5, 5)) @ jnp.tile(a, (5, 5)), a[0] @ a), True),
    "scatters": (lambda a: (a.at[tuple(PLACES.T)].add(a[0, :4]), a.at[1:3, 2].set(7)), True),
    "a slope": (jax.grad(lambda a: jnp.sum(own_rule(a[PLACES[:3]]) ** 2)), True),
    "draws": (lambda a: a + jax.random.normal(jax.random.key(a.argmax()), a.shape, a.dtype), True),
    "loops": (lambda a: lax.scan(lambda c, row: (c * row, c), a[0], a), True),
    "a constant applied": (lambda a: a.at[PLACES[:2, 1]].apply(lambda _: a.dtype.type(1)), False),
    "a product of terms": (lambda a: a.at[PLACES[:, 1]].multiply(2), False),
    "a large product": (lambda a: jnp.tile(a, (20, 20)) @ jnp.tile(a, (20, 20)), False),
    "a sort": (jnp.sort, False),
    "a running sum": (jnp.cumsum, False),
    "a factorisation": (lambda a: jnp.linalg.cholesky(a @ a.T + jnp.eye(6, dtype=a.dtype)), False),
    "complex": (lambda a: jnp.abs(jnp.exp(1j * a) + 2), False),
    "a callback": (on_host, False),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_joining_kernels_changes_no_result(name, dtype):
    function, joins = OPERATIONS[name]
    batch = np.random.default_rng(0).normal(size=(3, 6, 6)).astype(dtype)
    program = lowered(function, batch)
    assert ("xla_cpu_small_call" in program.as_text()) == (joins and joining.is_tested())
    close = 3e3 * np.finfo(dtype).eps
    expected = jax.jit(jax.vmap(function))(batch)
    chex.assert_trees_all_close(program.compile()(batch), expected, rtol=close, atol=close)


def test_an_untested_jax_is_not_asked_to_join(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "0.99.0")
    assert "xla_cpu_small_call" not in lowered(jnp.cos, np.ones(3)).as_text()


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


@pytest.mark.parametrize("size", [0, 3, 5000])
def test_a_kernel_may_leave_an_input_unread(size):
    """XLA aborts the process otherwise, also where it has inlined a large constant."""
    table = np.arange(size, dtype=float) ** 2

    def member(x, unread, key, flag, constant):
        return [jax.lax.while_loop(lambda v: v < 100, lambda v: 2 * v + constant[:2].size, x)]

    def run(x, unread):
        inputs = x, unread, jax.random.key(0), x > 0, table
        traced = jax.make_jaxpr(member)(*inputs)
        return whole_run.on_batch(traced, inputs, (False,) * 5, None)[0]

    assert jax.jit(run)(1.0, jnp.ones(size)) == (190 if size else 128)


DOUBLINGS = {
    "interp": lambda x: jnp.interp(x, jnp.array([-9.0, 9.0]), jnp.array([-18.0, 18.0])),
    "ldexp": lambda x: jnp.ldexp(x, 1),
    "cg": lambda x: jax.scipy.sparse.linalg.cg(lambda v: v / 2, x)[0],
}


@pytest.mark.parametrize("name", DOUBLINGS)
def test_a_function_that_jax_expands_only_as_it_lowers(name):
    problem = ep.Problem(
        lambda x, t: jnp.sum((DOUBLINGS[name](x) - t) ** 2), ineq=lambda x, t: jnp.sum(x) - 1
    )
    solve = jax.jit(jax.vmap(lambda t: ep.solve(problem, jnp.ones(2), args=(t,))))
    results = solve(jnp.array([[3.0, 2.0], [1.0, -1.0]]))
    assert results.success.all()
    assert_allclose(results.x, [[0.75, 0.25], [0.5, -0.5]], atol=1e-6)
