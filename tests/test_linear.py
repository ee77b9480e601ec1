"""Each linear algebra against NumPy, and large problems against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from epsmd_jax._src.linear import sparsity
from epsmd_jax._src.linear.banded import Banded
from epsmd_jax._src.linear.choice import choose_kkt_solver
from epsmd_jax._src.linear.conjugate_gradients import CGState
from epsmd_jax._src.linear.dense import Dense
from epsmd_jax._src.linear.general import General

SHUFFLE = np.random.default_rng(0).permutation(200)
KINDS = {
    "small": (7, Dense, lambda x: (jnp.sum(x**2) ** 2, x[:2] * x[2:4])),
    "dense": (200, Dense, lambda x: (jnp.sum(x**2) ** 2, x[:2] * x[2:4])),
    "diagonal": (200, Banded, lambda x: (jnp.sum(x**4), x[:0])),
    "banded": (
        200,
        Banded,
        lambda x: (jnp.sum(x**4), x[SHUFFLE[:-2]] * x[SHUFFLE[2:]] + x[SHUFFLE[1:-1]]),
    ),
    "bordered": (
        200,
        Banded,
        lambda x: (jnp.sum(jnp.diff(x) ** 4), jnp.append(x[:9] ** 2, jnp.sum(x**2))),
    ),
    "arrow": (200, General, lambda x: (jnp.sum((x * x[0]) ** 2), x[1::2] * x[0])),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sparse
def test_the_newton_system_matches_numpy_and_tells_a_saddle(kind):
    size, storage, functions = KINDS[kind]
    kkt_solver = choose_kkt_solver(functions, jnp.zeros(size), True)
    assert isinstance(getattr(kkt_solver, "_storage", kkt_solver), storage)

    def lagrangian(x):
        return functions(x)[0] + jnp.sum(functions(x)[1])

    @jax.jit
    def both(x, shift, softness, a, b):
        jacobian = kkt_solver.slopes(functions, x).jacobian
        hessian = kkt_solver.hessian(jax.linearize(jax.grad(lagrangian), x)[1], x)
        factors, definite = kkt_solver.factor(hessian, shift, jacobian, softness)
        ours = jnp.concatenate(kkt_solver.solve(factors, jacobian, softness, a, b))
        image = kkt_solver.apply_hessian(hessian, a)
        return ours, image, definite, jax.hessian(lagrangian)(x), jax.jacfwd(functions)(x)[1]

    @given(st.integers(0, 10**6), st.sampled_from([1e4, -1e4]))
    def check(seed, level):
        random, rows = np.random.default_rng(seed), functions(np.zeros(size))[1].size
        x, a, b = (random.normal(size=count) for count in (size, size, rows))
        shift, softness = level * random.uniform(1, 2, size), random.uniform(0.1, 1, rows)
        ours, image, definite, hessian, jacobian = both(x, shift, softness, a, b)
        assert_allclose(image, hessian @ a, rtol=1e-9, atol=1e-9)
        assert definite == (level > 0)
        if definite:
            matrix = np.block(
                [[hessian + np.diag(shift), jacobian.T], [jacobian, -np.diag(softness)]]
            )
            assert_allclose(ours, np.linalg.solve(matrix, np.r_[a, b]), rtol=1e-8, atol=1e-12)

    check()


@pytest.mark.sparse
def test_detection_declines_what_would_exhaust_the_memory():
    like = jnp.zeros(100_000)

    def detect(indices):
        assert (
            sparsity.Program(lambda x: (jnp.sum(x[indices] ** 2), x[:1]), like).take_patterns()
            is None
        )

    jax.eval_shape(detect, jnp.arange(100_000))
    assert sparsity.Program(lambda x: (jnp.sum(x) ** 2, x[:1]), like).take_patterns() is None


def test_a_zero_in_args_is_not_taken_for_structure():
    problem = ep.Problem(
        lambda x, link: jnp.sum((x - 1) ** 2), eq=lambda x, link: x[1:] + link * x[:-1] - 2
    )
    for link, objective in ((0.0, 399), (1.0, 0)):
        result = ep.solve(problem, np.zeros(400), args=(np.full(399, link),))
        assert result.success
        assert_allclose(result.objective, objective, atol=1e-9)


def chain(size):
    """Straight-line steps from 0 to 1: `x[0::2]` are places and `x[1::2]` the steps between."""
    problem = ep.Problem(
        lambda x: jnp.sum(x[1::2] ** 2),
        eq=lambda x: (x[0], x[2::2] - x[:-2:2] - x[1::2], x[-1] - 1),
    )
    return problem, 2 * size + 1


@pytest.mark.sparse
def test_a_long_chain_of_equalities_is_solved_and_restored(dtype):
    problem, size = chain(3000 if dtype == jnp.float64 else 300)
    result = ep.solve(problem, np.zeros(size, dtype))
    assert result.success
    assert result.steps < 40
    assert_allclose(
        result.x[::2], np.linspace(0, 1, size // 2 + 1), atol=1e-8 if dtype == jnp.float64 else 1e-3
    )
    assert ep.restore(problem, np.zeros(size, dtype)).success


@pytest.mark.slow
@pytest.mark.once
def test_without_the_extra_it_still_runs_and_says_what_would_help(monkeypatch):
    monkeypatch.setattr(sparsity, "has_extra", lambda: False)
    problem = ep.Problem(
        lambda x: jnp.sum((x - 2) ** 2), ineq=lambda x: x[:-1] ** 2 + x[1:] ** 2 - 2
    )
    with pytest.warns(UserWarning, match="`sparse` extra"):
        result = ep.solve(problem, np.zeros(1002))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.sparse
@pytest.mark.slow
def test_a_batch_of_general_sparse_problems():
    # Each entry is tied to the first, which settles at the mean of the targets.
    problem = ep.Problem(lambda x, t: jnp.sum((x - t) ** 2), eq=lambda x, t: x[1:] - x[0])
    targets = np.random.default_rng(0).normal(size=(3, 300))
    batch = jax.vmap(lambda t: ep.solve(problem, np.zeros(300), args=(t,)))(targets)
    assert batch.success.all()
    assert_allclose(batch.x[:, 5], targets.mean(axis=1), atol=1e-9)


def least_squares_with_bounds(size, seed=0):
    """The answer is planted: half its entries are at a bound, with the gradient pushing on it."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(size + size // 3, size)) / size**0.5
    units = 10 ** random.uniform(-3, 3, size)
    answer = np.where(random.random(size) < 0.5, 0, random.uniform(0.1, 2, size))
    forces = np.where(answer == 0, random.uniform(0.1, 1, size), 0)
    targets = matrix @ (answer - np.linalg.solve(matrix.T @ matrix, forces))
    problem = ep.Problem(lambda x, a, b: jnp.sum((a @ x - b) ** 2), domain=ep.Box(0, 5 * units))
    return problem, (matrix / units, targets), answer, units


@pytest.mark.parametrize("size", [300, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.once
def test_dense_least_squares_by_products_in_any_units(size, dtype):
    problem, data, answer, units = least_squares_with_bounds(size)
    result = ep.solve(
        problem,
        np.zeros(size, dtype),
        args=tuple(a.astype(dtype) for a in data),
        method=ep.ProxLinear(matrix_free=True if size == 300 else None),
        max_steps=100,
    )
    assert result.success
    assert_allclose(result.x / units, answer, atol=1e-6 if dtype == jnp.float64 else 1e-2)


def test_products_keep_a_few_rows_and_leave_a_saddle():
    # The least of a quadratic form on the sphere is its least eigenvalue.
    values = np.linspace(-1, 3, 40)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    matrix = basis * values[None] @ basis.T
    problem = ep.Problem(lambda x: x @ matrix @ x, eq=lambda x: x @ x - 1)
    result = ep.solve(problem, basis[:, 20], method=ep.ProxLinear(matrix_free=True))
    assert result.success
    assert_allclose(result.objective, -1)


@given(st.integers(0, 2**16))
def test_conjugate_gradients_end_within_as_many_steps_as_unknowns(seed):
    root, rhs = (np.random.default_rng(seed).normal(size=shape) for shape in ((8, 4), 4))
    matrix = root.T @ root

    def precondition(residual):
        descent = residual / np.diag(matrix)
        return descent, residual @ descent

    s, _ = CGState(0 * rhs, rhs, 0 * rhs, 0.0, 0).advanced(0.0, rhs, rhs, precondition)
    for _ in range(4):
        image = matrix @ s.direction
        s, _ = s.advanced(s.size / (s.direction @ image), s.direction, image, precondition)
    assert_allclose(s.solution, np.linalg.solve(matrix, rhs), rtol=1e-6)
