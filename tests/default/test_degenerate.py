"""Problems with no multipliers, no interior or no definite Hessian."""

import itertools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench import control as closed_loops
from bench.problems import cutest

# Fletcher, Leyffer and Toint (2002).
FLT = ep.Problem(lambda x: (1 - x[1]) ** 2, eq=lambda x: (x[0] ** 2, x[0] ** 3))


def test_equalities_with_no_gradient_at_the_answer(dtype):
    for start in ([1, 0], [1.01, 0.01], [0.99, -0.01]):
        result = ep.solve(FLT, np.array(start, dtype))
        assert result.success
        assert_allclose(result.x, [0, 1], atol=2e-3)


SEPARABLE = ep.Problem(lambda x, bends: bends @ x**2 / 2 + x.sum(), domain=ep.Box(-1e5, 1e6))


def test_an_indefinite_program_reaches_its_least_value():
    """CUTEst's DIAGIQB."""
    result = ep.solve(SEPARABLE, np.ones(10), args=(np.arange(1, 11) ** 2 / 10 - 4.9,))
    assert result.success
    assert_allclose(result.objective, cutest.SMALL["DIAGIQB"], rtol=1e-8)


@given(st.integers(0, 2**16))
def test_no_success_leaves_an_entry_on_a_slope_that_curves_down(seed):
    random = np.random.default_rng(seed)
    bends = random.uniform(0.2, 5, 10) * random.choice([-1, 1], 10)
    result = ep.solve(SEPARABLE, random.uniform(0.5, 2, 10), args=(bends,))
    assert result.success
    concave = np.asarray(result.x)[bends < 0]
    assert_allclose(concave, np.where(concave > 0, 1e6, -1e5), rtol=1e-6)


def pooling():
    """Haverly (1978). Crudes a and b are pooled at `sulphur` percent, and blended with c."""

    def loss(v, demand, price):
        a, b, c_to_x, c_to_y, to_x, to_y, _ = v
        return 6 * a + price * b + c_to_x - 5 * c_to_y - 9 * to_x - 15 * to_y

    def balance(v, *_):
        a, b, _, _, to_x, to_y, sulphur = v
        return a + b - to_x - to_y, sulphur * (to_x + to_y) - 3 * a - b

    def limits(v, demand, _):
        _, _, c_to_x, c_to_y, to_x, to_y, sulphur = v
        blends = (sulphur - 2.5) * to_x - c_to_x / 2, (sulphur - 1.5) * to_y + c_to_y / 2
        return to_x + c_to_x - demand, to_y + c_to_y - 200, *blends

    return ep.Problem(loss, eq=balance, ineq=limits, domain=ep.Box(0, None))


def test_pooling_from_zeros_ends_on_a_local_optimum(dtype):
    problem = pooling()
    for demand, price in itertools.product([100, 200, 600], [13, 15, 16]):
        result = ep.solve(problem, np.zeros(7, dtype), args=(dtype(demand), dtype(price)))
        # No flow; x alone; or y alone, from b and c or from b and a.
        profits = [0, demand, 2000 - 100 * price, 2700 - 150 * price]
        assert result.success
        assert np.isclose(-result.objective, profits, rtol=1e-4, atol=1e-2).any()


HORIZON, TICK = 15, 0.25


def advanced(states, forces, push):
    return states[..., 0] + TICK * states[..., 1] + push * forces, states[..., 1] + TICK * forces


STEERING = ep.Problem(
    lambda plan, *_: jnp.sum(plan["states"] ** 2) + 0.1 * jnp.sum(plan["forces"] ** 2),
    eq=lambda plan, now, push: (
        plan["states"][0] - now,
        plan["states"][1:] - jnp.stack(advanced(plan["states"][:-1], plan["forces"], push), 1),
    ),
    domain={"states": ep.Box(*np.outer([-1, 1], [np.inf, 1])), "forces": ep.Box(-1, 1)},
)


def least_cost(now, push):
    states, forces = cvxpy.Variable((HORIZON + 1, 2)), cvxpy.Variable(HORIZON)
    places, speeds = states[:, 0], states[:, 1]
    rules = [
        states[0] == now,
        places[1:] == places[:-1] + TICK * speeds[:-1] + push * forces,
        speeds[1:] == speeds[:-1] + TICK * forces,
        cvxpy.abs(speeds[1:]) <= 1,
        cvxpy.abs(forces) <= 1,
    ]
    cost = cvxpy.sum_squares(states) + 0.1 * cvxpy.sum_squares(forces)
    return cvxpy.Problem(cvxpy.Minimize(cost), rules).solve("CLARABEL")


@pytest.mark.parametrize("push", [0.0, TICK**2 / 2], ids=["Euler", "exact"])
@pytest.mark.parametrize("shift", [0, 1])
def test_an_equality_may_pin_a_speed_on_its_bound(shift, push):
    now, pinned = np.array([10.0, 0]), 0
    plan = {"states": np.zeros((HORIZON + 1, 2)), "forces": np.zeros(HORIZON)}
    for tick in range(50):
        result = ep.solve(STEERING, plan, args=(now, np.float64(push)))
        assert result.success, tick
        if tick % 10 == 0:
            assert_allclose(result.objective, least_cost(now, push), rtol=1e-6)
        plan, pinned = jax.tree.map(np.array, result.x), pinned + (now[1] < -1 + 1e-9)
        now = np.array(advanced(now, plan["forces"][0], push))
        plan = jax.tree.map(lambda a: np.concatenate([a[shift:], a[len(a) - shift :]]), plan)
    assert pinned > 10


@pytest.mark.slow
@pytest.mark.sparse
def test_a_car_that_is_knocked_into_a_limit_is_soon_feasible_again():
    """Ipopt says which ticks are feasible. A shock leaves about one in twenty with no plan."""
    solved, _, feasible = closed_loops.row("car", 64)[5].split()
    assert int(solved) == int(feasible) >= 75
