"""What a call traces and compiles, and that it sees the user's code as it is now."""

import functools
import signal
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench import program
from epsmd_jax._src.backends import walker
from epsmd_jax._src.backends.fingerprint import fingerprint
from epsmd_jax._src.backends.in_xla.rewriting import rewritten
from tests.work import work

KEY = jax.random.key(0)
CAP = 2.0


WAYS = {
    "plain": lambda problem: ep.solve(problem, np.zeros(())).x,
    "vmap": lambda problem: jax.vmap(functools.partial(ep.solve, problem))(np.zeros(1)).x,
    "optimiser": lambda problem: (
        ep.solve(problem, np.zeros(()), method=ep.ProxLinear(optimizer=optax.sgd(0.1))).x
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_changed_global_and_a_new_lambda_are_seen_with_no_new_solver(way, monkeypatch):
    problem = ep.Problem(lambda x: (x - 3) ** 2, ineq=lambda x: x - CAP)
    assert_allclose(WAYS[way](problem), 2, atol=1e-6)
    monkeypatch.setitem(globals(), "CAP", 1.0)
    with work() as done:
        changed = WAYS[way](problem)
        new = WAYS[way](ep.Problem(lambda y: (y - 0.25) ** 2, ineq=lambda y: y - 0.5))
    assert done == []
    assert_allclose([changed, new], np.reshape([1, 0.25], np.shape([changed, new])), atol=1e-6)


def test_a_closed_over_array_that_is_edited_is_seen(dtype):
    target = np.array([1.0, 2.0])
    with jax.enable_x64(dtype == jnp.float64):
        problem = ep.Problem(lambda x: jnp.sum((x - target) ** 2))
        assert_allclose(ep.solve(problem, np.zeros(2)).x, [1, 2], rtol=1e-5)
        target[0] = 5
        assert_allclose(ep.solve(problem, np.zeros(2)).x, [5, 2], rtol=1e-5)


def in_a_scan(c):
    return ep.Problem(lambda x: jax.lax.scan(lambda a, _: (a - c / 2, None), x, length=2)[0] ** 2)


def in_a_jit(c):
    held = np.array([c])
    return ep.Problem(jax.jit(lambda x: jnp.sum((x - held) ** 2)))


def in_a_derivative_rule(c):
    flat = jax.custom_jvp(lambda x: 0 * x)
    flat.defjvp(lambda primals, tangents: (0 * primals[0], 2 * (primals[0] - c) * tangents[0]))
    return ep.Problem(flat)


def in_a_domain(c):
    class AtLeast(ep.Domain):
        def project(self, x):
            return jnp.maximum(x, c)

    return ep.Problem(jnp.square, domain=AtLeast())


HIDING_PLACES = {
    "scan": in_a_scan,
    "jit": in_a_jit,
    "rule": in_a_derivative_rule,
    "domain": in_a_domain,
    "projection": lambda c: ep.Problem(jnp.square, domain=ep.Projection(lambda x: x.clip(c))),
    "exponent": lambda c: ep.Problem(lambda x: x**c / c - c ** (c - 1) * x, domain=ep.Box(0, 9)),
    "branch": lambda c: ep.Problem(lambda x: (x - 2) ** 2 if c == 2 else jnp.cosh(x - 3)),
    "sampler": lambda c: ep.Problem(ep.Expectation(lambda x, z: (x - z) ** 2, lambda key: c)),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_number_is_seen_wherever_it_is(place):
    options = {"method": ep.Subgradient(0.25), "max_steps": 50} if place == "rule" else {}
    for c in (2.0, 3.0):
        assert_allclose(ep.solve(HIDING_PLACES[place](c), 1.0, key=KEY, **options).x, c, rtol=1e-5)


def test_a_callback_that_is_made_at_each_trace_needs_a_new_solver_only_for_a_new_target():
    def solve(seen):
        def objective(x):
            jax.debug.callback(lambda value: seen.append(value), x)
            return (x - 1) ** 2

        ep.solve(ep.Problem(objective), np.zeros(()))
        jax.effects_barrier()
        return len(seen)

    first, second = [], []
    count = solve(first)
    with work() as done:
        assert solve(first) == 2 * count > 0
    assert done == []
    assert solve(second) == count


def test_a_loop_of_cheap_steps_traces_once_but_sees_an_edited_object():
    traces, settings = [], types.SimpleNamespace(target=1.0)
    problem = ep.Problem(
        lambda x, given: traces.append(x) or (x - getattr(given, "target", 1)) ** 2
    )
    method = ep.Subgradient(0.5)

    def stepped(given):
        return ep.step(problem, start, args=(given,), method=method).x

    start = ep.init(problem, 0.0, args=(None,), method=method)
    assert stepped(None) == 1
    traces.clear()
    assert (stepped(None), traces) == (1, [])
    assert stepped(settings) == 1
    settings.target = 2.0
    assert stepped(settings) == 2


@pytest.mark.sparse
def test_a_sparse_pattern_follows_the_indices_and_zeros_that_it_came_from():
    size = 200

    def solve(partners, weights, total):
        problem = ep.Problem(
            lambda x: jnp.sum(x**2), eq=lambda x: x[:100] + weights * x[partners] - total
        )
        found = ep.solve(problem, np.zeros(size)).x
        assert_allclose(found[:100], total / (1 + weights**2), atol=1e-8)
        assert_allclose(found[partners], total * weights / (1 + weights**2), atol=1e-8)

    partners, weights = np.arange(100, size), np.linspace(1, 2, 100)
    solve(partners, 0 * weights, 3.0)
    solve(partners, weights, 3.0)
    with work() as done:
        solve(partners.copy(), 2 * weights, 4.0)
    assert "trace" not in done
    solve(partners[::-1], weights, 3.0)


@pytest.mark.in_numpy
@pytest.mark.slow
def test_plain_calls_compile_no_solver_and_repeat_their_bits():
    problem = ep.Problem(
        ep.Minibatch(lambda x, d: jnp.mean(jnp.abs(d @ x - 1)), 4),
        eq=lambda x, d: x @ x - 1,
        domain=ep.Box(-2, 2),
    )
    data, start = (np.random.default_rng(0).normal(size=(9, 3)),), np.ones(3)

    def calls():
        result = ep.solve(problem, start, args=data, key=KEY)
        found = scipy.optimize.minimize(scipy.optimize.rosen, start / 2, method=ep.scipy_method)
        return result, ep.restore(problem, start, args=data).x, found.x

    with work() as done:
        first = calls()
    assert set(done) <= {"trace", "jit(convert_element_type)", "jit(stage)"}
    assert first[0].success
    chex.assert_trees_all_equal(first, calls())
    compiled = jax.jit(lambda: ep.solve(problem, start, args=data, key=KEY))()
    chex.assert_trees_all_equal_shapes_and_dtypes(first[0], compiled)
    assert_allclose(first[0].x, compiled.x, atol=1e-7)


@pytest.mark.in_numpy
def test_a_long_simulation_is_compiled_by_itself_a_few_times():
    def final(rate):
        return jax.lax.scan(lambda y, _: (y * (1 - rate / 5000), None), 1.0, length=5000)[0]

    with work() as done:
        result = ep.solve(ep.Problem(lambda rate: (final(rate) - 0.5) ** 2), np.ones(()))
    assert 1 <= done.count("jit(piece)") <= 4
    assert "jit(_solve)" not in done
    assert_allclose(result.x, 5000 * (1 - 0.5 ** (1 / 5000)))


@pytest.mark.in_numpy
def test_ctrl_c_in_a_long_plain_call_returns_a_run_that_goes_on():
    calls = []

    def count(_):
        calls.append(None)
        if len(calls) == 9:
            signal.raise_signal(signal.SIGINT)
        return 0.0

    def objective(x):
        return (x - 1) ** 4 + jax.pure_callback(count, x, jax.lax.stop_gradient(x))

    stopped = ep.solve(ep.Problem(objective), 9.0, max_steps=20_000)
    assert (stopped.status, stopped.state.status) == (ep.Status.INTERRUPTED, ep.Status.RUNNING)
    resumed = ep.solve(ep.Problem(objective), 9.0, max_steps=20_000, state=stopped.state)
    assert resumed.success
    assert resumed.steps > stopped.steps > 0
    assert_allclose(resumed.x, 1, atol=1e-2)


def test_a_result_shares_no_memory_with_its_inputs():
    start = np.full(5000, np.nan)
    result = ep.solve(ep.Problem(jnp.sum), start, method=ep.ProxLinear(matrix_free=True))
    start[:] = 0
    assert np.isnan(result.x).all()


OPERATIONS = [jnp.sin, jnp.cos, lambda a: a + 1, lambda a: a + 2, jnp.flip, lambda a: a**3]
CHAINS = st.lists(st.sampled_from(OPERATIONS), max_size=3)


@given(CHAINS, CHAINS)
def test_fingerprints_are_equal_just_when_the_programs_are(first, second):
    def of(chain):
        def body(a, _):
            return functools.reduce(lambda b, step: step(b), chain, a), None

        return fingerprint(jax.make_jaxpr(lambda a: jax.lax.scan(body, a, length=2))(np.ones(2)))

    assert (of(first), hash(of(first))) == (of(first), hash(of(first)))
    assert (of(first) == of(second)) == (first == second)


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        (("NCHW", "OIHW", "NCHW"), {}),
        (("NHWC", "HWIO", "NCHW"), {"rhs_dilation": (2, 1)}),
        (("CNWH", "IOWH", "WHNC"), {"lhs_dilation": (1, 2)}),
    ],
)
def test_a_convolution_that_is_laid_out_anew_computes_the_same(layout, options):
    def total(image, kernel):
        output = jax.lax.conv_general_dilated(
            image, kernel, (1, 2), ((2, 2), (1, 2)), dimension_numbers=layout, **options
        )
        return jnp.sum(jnp.sin(output + jnp.arange(output.size).reshape(output.shape)))

    def in_a_loop(image, kernels):
        return jax.lax.map(lambda kernel: jax.grad(total, (0, 1))(image, kernel), kernels)

    random = np.random.default_rng(0)
    inputs = random.normal(size=(3, 3, 3, 3)), random.normal(size=(2, 3, 3, 3, 3))
    changed = rewritten(jax.make_jaxpr(in_a_loop)(*inputs))
    assert "optimization_barrier" in str(changed)
    outputs = walker.walk(changed, inputs, walker.bind)
    for found, wanted in zip(outputs, in_a_loop(*inputs), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_the_program_for_hs71_stays_small_and_shallow():
    equations, depth = program.size_of(program.hs71())
    assert equations <= 2400
    assert depth <= 4


@pytest.mark.parametrize("method", [ep.Subgradient(0.1), ep.ProxLinear(optimizer=optax.sgd(0.1))])
def test_a_run_that_takes_all_its_steps_is_a_scan_over_its_records(method):
    problem, options = ep.Problem(jnp.square), {"max_steps": 60, "history_stride": 10}
    traced = jax.make_jaxpr(lambda x: ep.solve(problem, x, method=method, **options).x)(1.0)
    assert 7 in [e.params["length"] for e in walker.equations(traced) if e.primitive.name == "scan"]
