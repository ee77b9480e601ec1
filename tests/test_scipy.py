"""`scipy_method` on the constrained examples of SciPy's tutorial, beside SLSQP."""

import math

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

import epsmd_jax as ep

pytestmark = pytest.mark.once

BOUNDS = Bounds([0, -0.5], [1.0, 2.0])


def room(x):
    return np.array([1 - x[0] - 2 * x[1], 1 - x[0] ** 2 - x[1], 1 - x[0] ** 2 + x[1]])


def room_slopes(x):
    return np.array([[-1.0, -2.0], [-2 * x[0], -1.0], [-2 * x[0], 1.0]])


DICTS = [
    {"type": "ineq", "fun": room, "jac": room_slopes},
    {"type": "eq", "fun": lambda x, a: a * x[0] + x[1] - 1, "args": (2,)},
]
OBJECTS = [
    LinearConstraint(scipy.sparse.csr_array([[1, 2]]), ub=1),
    LinearConstraint([[2, 1]], 1, 1),
    NonlinearConstraint(lambda x: np.array([x[0] ** 2 + x[1], x[0] ** 2 - x[1]]), -np.inf, 1),
]
CASES = {
    "dicts": (rosen, [0.5, 0], {"jac": rosen_der, "bounds": BOUNDS, "constraints": DICTS}),
    "objects, differenced": (rosen, [0.5, 0], {"bounds": BOUNDS, "constraints": OBJECTS}),
    "traced, with pairs": (
        lambda x, a: (x[0] - 1) ** 2 + (x[1] - a) ** 2,
        (2, 0),
        {
            "args": (2.5,),
            "bounds": [(0, None)] * 2,
            "constraints": {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2},
        },
    ),
    "value and gradient together": (
        lambda x: (rosen(x), rosen_der(x)),
        [-1.2, 1, 0.5],
        {"jac": True},
    ),
    "undefined past a bound": (
        lambda x: float(np.sum(np.sqrt(x) ** 3 + x * [1, -1.5])),
        [1, 2],
        {"bounds": [(0, 5)] * 2},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_slsqp_in_float64(name):
    function, start, options = CASES[name]
    reference = minimize(function, start, method="SLSQP", tol=1e-14, **options)
    with jax.enable_x64(False):
        found = minimize(function, start, method=ep.scipy_method, **options)
    assert (found.success, found.status, found.x.dtype) == (True, 0, np.float64)
    assert_allclose(found.x, reference.x, atol=1e-6)
    assert_allclose(found.fun, reference.fun, atol=1e-9)


def test_callbacks_limits_and_tolerances():
    def solve(**options):
        return minimize(
            rosen, [0.5, 0], jac=rosen_der, constraints=DICTS, method=ep.scipy_method, **options
        )

    def stop(intermediate_result):
        assert_allclose(intermediate_result.fun, rosen(intermediate_result.x))
        raise StopIteration

    seen = []
    watched = solve(callback=seen.append, tol=1e-5)
    assert watched.success
    assert len(seen) == watched.nit
    assert_allclose(seen[-1], [0.41494432, 0.17011137], atol=1e-5)
    with pytest.warns(OptimizeWarning, match="ftol"):
        stopped = solve(callback=stop, options={"maxiter": 2, "ftol": 1e-9})
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 1)


def test_an_error_in_the_users_function_comes_back_as_itself():
    def objective(x):
        if x[0] < 0.5:
            raise KeyError("out of the table")
        return float(x[0] ** 2)

    with pytest.raises(KeyError, match="out of the table"):
        minimize(objective, [3.0], method=ep.scipy_method)


def ours(fun, x0, **options):
    return minimize(fun, x0, method=ep.scipy_method, **options)


def catches_everything(x):
    try:
        return (float(x[0]) - 3) ** 2 + (x[1] - 1) ** 2
    except Exception:
        return 1e6 + x @ x


def sorts_in_place(x):
    ordered = x.copy()
    ordered.sort()
    return (ordered[0] - 1) ** 2 + (ordered[1] - 3) ** 2


def indexes_past_the_end(x):
    try:
        last = x[2]
    except IndexError:
        last = 3.0
    return (x[0] - last) ** 2 + (x[1] - 1) ** 2


@pytest.mark.parametrize("fun", [catches_everything, sorts_in_place, indexes_past_the_end])
def test_a_function_means_what_it_means_in_numpy(fun):
    found = ours(fun, [2.0, 0.5])
    assert found.success
    assert_allclose(found.x, [3, 1], atol=1e-6)


@pytest.mark.parametrize("answer", [2.0, 3e-12])
def test_differences_see_a_slope_from_a_tiny_start(answer):
    found = ours(lambda x: (float(x[0]) / answer - 1) ** 2, [1e-12])
    assert found.success
    assert_allclose(found.x, answer, rtol=1e-6)


def test_a_history_holds_numbers_and_the_result_counts_the_calls():
    history = []

    def logged(x):
        history.append(x @ x)
        return history[-1]

    limits = [
        {"type": "ineq", "fun": lambda x: x[0] - 2},
        {"type": "eq", "fun": lambda x: x[1] + 1},
    ]
    found = ours(logged, [5.0, 0.0], constraints=limits, options={"maxiter": None})
    assert all(isinstance(value, float) for value in history)
    assert found.nfev == len(history) > found.njev > 0
    assert_allclose(found.multipliers, [-2, 4], rtol=1e-6)
    assert_allclose(found.jac, [4, -2], rtol=1e-6)


def test_the_objective_is_never_called_outside_a_constraint_that_is_kept_feasible():
    def inside_only(x):
        assert x @ x <= 1
        return x[0] + x[1]

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    found = ours(inside_only, [0.1, 0.2], constraints=disc)
    assert found.success
    assert_allclose(found.x, -(0.5**0.5), rtol=1e-5)
    with pytest.raises(ValueError, match="keep_feasible"):
        ours(inside_only, [1.0, 1.0], constraints=disc)


@pytest.mark.sparse
@pytest.mark.slow
def test_a_sparse_matrix_stays_sparse():
    size = 20_000  # Dense, it would take 3 GB.
    gaps = scipy.sparse.eye_array(size - 1, size, k=1) - scipy.sparse.eye_array(size - 1, size)
    target = np.arange(size) // 2 * 4.0 - np.arange(size) % 2
    found = ours(
        lambda x: (x - target) @ (x - target), target, constraints=LinearConstraint(gaps, 0)
    )
    assert found.success
    assert_allclose(found.x, np.arange(size) // 2 * 4.0 - 0.5, atol=1e-4)


def test_jax_code_that_is_called_back_runs_in_float64():
    seen = set()

    def called_back(x):
        value = jax.numpy.sum((jax.numpy.asarray(np.asarray(x)) - 1 / 3) ** 2)
        seen.add(value.dtype.name)
        return float(value)

    with jax.enable_x64(False):
        found = ours(called_back, [1.0])
    assert seen == {"float64"}
    assert_allclose(found.x, 1 / 3, rtol=1e-8)


@pytest.mark.parametrize("option", [{"eps": 0.5}, {"finite_diff_rel_step": 0.25}])
def test_the_step_of_the_differences_can_be_set(option):
    visited = []

    def logged(x):
        visited.append(float(x[0]))
        return (visited[-1] - 1) ** 2

    assert_allclose(ours(logged, [2.0], options=option).x, 1, atol=1e-6)
    assert {1.5, 2.5} <= set(visited)


@pytest.mark.parametrize(
    ("fun", "answer"),
    [
        (lambda x: math.exp(-x[0]) + x[0] / 2 + (x[1] - 4) ** 2, [math.log(2), 4]),
        (lambda x: math.exp(x[0]) - 2 * x[0] + (x[1] - 1) ** 2, [math.log(2), 1]),
        (lambda x: math.hypot(1, x[0] - 2) + math.exp(x[1]) - 3 * x[1], [2, math.log(3)]),
        (lambda x: math.cosh(x[0] - 1) + (x[1] + 2) ** 2, [1, -2]),
        (lambda x: 7 - math.sin(x[0] + 1) + (x[1] - 5) ** 2, [math.pi / 2 - 1, 5]),
    ],
)
def test_differences_that_are_all_zero_at_the_answer_are_believed(fun, answer):
    found = minimize(fun, np.zeros(2), method=ep.scipy_method)
    assert found.success
    assert_allclose(found.x, answer, atol=1e-7)
