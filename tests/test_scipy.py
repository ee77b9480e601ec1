"""`scipy_method` on the constrained examples of SciPy's tutorial, beside SLSQP."""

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
