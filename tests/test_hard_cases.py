"""Small problems of the kinds that break other solvers, with default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def squares(x):
    return x @ x


def assert_solved(result, x, atol=1e-6):
    assert np.all(result.success), result
    assert_allclose(result.x, np.broadcast_to(x, result.x.shape), atol=atol)


def test_infeasible_ends_at_the_least_violation_and_names_the_constraints():
    problem = ep.Problem(
        squares,
        eq=lambda x: {"budget": x[0] + x[1] - 1},
        ineq=lambda x: {"floor": 2 - x[0], "slack": x[1] - 9},
        domain=ep.Box(0.0, jnp.inf),
    )
    result = ep.solve(problem, [1, 2])
    assert result.status == ep.Status.INFEASIBLE
    assert not result.success
    assert_allclose(result.x, [1.5, 0], atol=1e-3)
    assert "eq['budget'], ineq['floor']." in result.message


def test_infeasible_where_gradients_cancel():
    problem = ep.Problem(
        lambda x: -x[0] + 4 * x[1],
        ineq=lambda x: jnp.array([1 + x[0] - x[1], x[1] - x[0]]),
        domain=ep.Box(-5, 5),
    )
    result = ep.solve(problem, [1, 5])
    assert result.status == ep.Status.INFEASIBLE
    assert_allclose(result.violation, 0.5, atol=1e-3)
    assert "ineq[0], ineq[1]" in str(result)


def test_unbounded_is_diverging(dtype):
    problem = ep.Problem(jnp.sum, ineq=lambda x: (x[0], x[1] - x[0]))
    result = ep.solve(problem, jnp.array([1, 2], dtype))
    assert result.status == ep.Status.DIVERGING
    assert np.isfinite(result.x).all()


def test_large_variables_with_a_small_gradient():
    problem = ep.Problem(
        lambda x: -0.05 * x[0] ** 0.64 - 0.4 * x[1] ** 0.36,
        eq=lambda x: x[0] + x[1] - 5000,
        domain=ep.Box(0, 5000),
    )
    result = ep.solve(problem, [2500, 2500])
    assert_solved(result, [3901.69, 1098.31], atol=1e-2)
    assert_allclose(result.objective, -14.913839, atol=1e-6)
    assert_allclose(result.eq_multipliers, 1.6304e-3, rtol=1e-4)


def test_scaled_objective():
    problem = ep.Problem(
        lambda x, s: s * (100 * (x[0] - 2) ** 2 + 10 * (x[1] - 0.1) ** 2),
        ineq=lambda x, s: x[1] - x[0],
        domain=ep.Box([0, 0], [3, 1]),
    )
    for scale in np.logspace(-8, 8, 17):
        assert_solved(ep.solve(problem, [1, 0.05], args=(scale,)), [2, 0.1])


def test_scaled_constraints():
    problem = ep.Problem(
        lambda x, s: jnp.sum((x - 2) ** 2),
        ineq=lambda x, s: jnp.array([s * (x[0] - 1), (x[1] - 1) / s]),
    )
    for scale in np.logspace(0, 6, 7):
        result = ep.solve(problem, [0, 0], args=(scale,))
        assert_solved(result, [1, 1])
        assert_allclose(result.ineq_multipliers, [2 / scale, 2 * scale], rtol=1e-6)


def test_no_multiplier_exists():
    result = ep.solve(ep.Problem(rosenbrock, eq=lambda x: 1e10 * squares(x)), [0.5, 0.5])
    assert_allclose(result.x, 0, atol=1e-5)
    assert not result.success or 1e10 * squares(result.x) <= 1e-9


@pytest.mark.parametrize("start", [0, -3])
def test_penalty_unbounded_below_for_every_p(start):
    result = ep.solve(ep.Problem(lambda u: u**5, ineq=lambda u: 1000 - u), start)
    assert_solved(result, 1000)
    assert_allclose(result.ineq_multipliers, 5e12, rtol=1e-6)


def test_repeated_constraint(dtype):
    problem = ep.Problem(squares, eq=lambda x: [jnp.sum(x) - 1] * 2)
    result = ep.solve(problem, jnp.array([2, 0, 1], dtype))
    assert_solved(result, 1 / 3, atol=1e-5)
    assert_allclose(sum(result.eq_multipliers), -2 / 3, rtol=1e-4)


def test_constraint_that_is_always_zero():
    problem = ep.Problem(lambda x: squares(x - jnp.array([1, 2])), eq=lambda x: 0 * x[0])
    assert_solved(ep.solve(problem, [0.3, 0.7]), [1, 2])


def test_more_equalities_than_variables():
    problem = ep.Problem(squares, eq=lambda x: (x[0] + x[1] - 3, x[0] - x[1] + 1, x[0] * x[1] - 2))
    assert_solved(ep.solve(problem, [0, 0]), [1, 2])


def test_every_gradient_zero_at_the_start():
    problem = ep.Problem(
        lambda x, s: s * squares(x), eq=lambda x, s: 1 + x[0] ** 2 / 9 - x[1] ** 2 / 16
    )
    for scale in (1e-9, 1.0, 1e9):
        result = ep.solve(problem, [0, 0], args=(scale,))
        assert result.success
        assert_allclose(np.abs(result.x), [0, 4], atol=1e-6)


def test_symmetric_start_leading_to_a_maximum():
    problem = ep.Problem(
        lambda x: -squares(x), ineq=lambda x: jnp.sum(x) - 10, domain=ep.Box(0, 100)
    )
    for start in ([2, 2], [5, 5], [0, 0]):
        result = ep.solve(problem, start)
        assert result.success
        assert_allclose(np.sort(result.x), [0, 10], atol=1e-6)


def test_undefined_outside_the_domain_and_start_outside():
    seen = []

    def entropy(p):
        jax.debug.callback(seen.append, p)
        return jnp.sum(p * jnp.log(p))

    problem = ep.Problem(entropy, eq=lambda p: jnp.arange(1, 7) @ p - 4.5, domain=ep.Simplex())
    result = ep.solve(problem, [0.04, 0.08, 0.1, 0.15, 0.25, 0.35])
    assert_solved(result, [0.054353, 0.078772, 0.114160, 0.165447, 0.239774, 0.347494])
    assert np.min(seen) > 0
    assert_allclose(np.sum(seen, axis=1), 1, atol=1e-12)


def test_entropy_from_a_vertex(dtype):
    problem = ep.Problem(lambda p: squares(p - 0.5), domain=ep.Simplex())
    assert_solved(ep.solve(problem, jnp.array([1, 0], dtype)), 0.5)


def test_trial_step_lands_on_nan():
    assert_solved(ep.solve(ep.Problem(lambda u: u - jnp.log(u), ineq=lambda u: u - 50), 40), 1)


@pytest.mark.parametrize("name", ["objective", "ineq"])
def test_nan_at_the_start_names_the_function(name):
    result = ep.solve(ep.Problem(**{"objective": jnp.square, name: jnp.sqrt}), -1)
    assert result.status == ep.Status.NOT_FINITE
    assert f"`{name}` gave NaN" in result.message
    assert result.x == -1


def test_start_where_a_norm_has_no_gradient():
    problem = ep.Problem(lambda x: x[0], ineq=lambda x: jnp.linalg.norm(x) - 2)
    assert_solved(ep.solve(problem, [0, 0]), [-2, 0])


def test_pinned_and_one_sided_bounds():
    problem = ep.Problem(lambda x: x[0] + x[1] ** 2, domain=ep.Box([4, -5], [4, np.inf]))
    assert_solved(ep.solve(problem, [5, 1]), [4, 0])


def test_scalar_bounds_on_a_pytree():
    assert ep.Box(0, 1).mirror(((2, -1), 5)) == ((1, 0), 1)


def test_large_input_to_a_projection_in_float32():
    image = ep.Simplex(geometry="euclidean").mirror(jnp.array([1.4e8, 1.6e8], jnp.float32))
    assert image.tolist() == [0, 1]


def test_start_as_people_type_it():
    for start in (jnp.array([5, 5]), [5, 5], np.array([5, 5]), np.array([5.0, 5.0])):
        result = ep.solve(ep.Problem(rosenbrock), start)
        assert result.x.dtype == jnp.float64
        assert_solved(result, 1)


def test_one_bad_member_in_a_batch():
    def solve(floor):
        return ep.solve(ep.Problem(jnp.square, ineq=lambda u: floor - u, domain=ep.Box(0, 1)), 0)

    result = jax.vmap(solve)(jnp.array([0.2, 0.5, 2, jnp.nan]))
    assert_allclose(result.x, [0.2, 0.5, 1, 0], atol=1e-8)
    names = [ep.Status(int(code)).name for code in result.status]
    assert names == ["CONVERGED", "CONVERGED", "INFEASIBLE", "NOT_FINITE"]
    assert "2 of 4: Converged" in str(result)


def test_a_feasible_start_is_not_lost_to_a_corner_where_constraints_are_flat():
    # Hock and Schittkowski's problem 33. The objective pulls x to the origin.
    problem = ep.Problem(
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
        ineq=lambda x: (x[0] ** 2 + x[1] ** 2 - x[2] ** 2, 4 - squares(x)),
        domain=ep.Box(0, [np.inf, np.inf, 5]),
    )
    assert_solved(ep.solve(problem, [0, 0, 3]), [0, 2**0.5, 2**0.5])


def test_constant_objective_finds_a_feasible_point():
    problem = ep.Problem(lambda x: 1.0, eq=lambda x: (squares(x) - 25, x[0] * x[1] - 12))
    assert_solved(ep.solve(problem, [2, 1]), [4, 3])


def test_variables_far_from_size_one():
    data = np.array([1, -2, 3, -1, 4]) * 1e-5
    problem = ep.Problem(
        lambda x: jnp.sum(jnp.log(x[1]) + (data - x[0]) ** 2 / x[1]), ineq=lambda x: x[0] - 5e-6
    )
    result = ep.solve(problem, [0, 1e-8])
    assert result.success
    assert_allclose(result.x, [5e-6, 5.45e-10], rtol=1e-7)


def test_undefined_on_the_bound_with_the_answer_nearly_there():
    costs = np.array([0.0, 5, 30, 60])
    problem = ep.Problem(
        lambda p: p @ (costs + jnp.log(p)), eq=lambda p: jnp.sum(p) - 1, domain=ep.Box(0, None)
    )
    assert_solved(ep.solve(problem, np.ones(4)), jax.nn.softmax(-costs), atol=1e-11)


def test_a_row_that_is_minus_infinity():
    problem = ep.Problem(lambda x: squares(x - 2), ineq=lambda x: x - jnp.array([1, jnp.inf]))
    result = ep.solve(problem, [0, 0])
    assert_solved(result, [1, 2])
    assert_allclose(result.ineq_multipliers, [2, 0], atol=1e-8)


@pytest.mark.slow
def test_forward_mode_only():
    def objective(x, factor):
        _, y = jax.lax.while_loop(lambda c: c[0] < 10, lambda c: (c[0] + 1, factor * c[1]), (0, x))
        return squares(y - 1)

    problem = ep.Problem(objective, ineq=lambda x, factor: jnp.sum(x) - 4)
    assert_solved(ep.solve(problem, [1, 2], args=(0.9,)), [2, 2])
    slope = jax.grad(lambda factor: ep.solve(problem, [1, 2], args=(factor,)).objective)(0.9)
    assert_allclose(slope, 80 * 0.9**9 * (2 * 0.9**10 - 1), rtol=1e-6)


def test_a_start_at_an_inflection_is_no_minimum():
    result = ep.solve(ep.Problem(jnp.prod, domain=ep.Box(-1, 1)), np.zeros(3))
    assert result.success
    assert_allclose(result.objective, -1)


def test_answers_lie_exactly_on_their_bounds(dtype):
    target = np.array([-1.0, 0.25, 7.0], dtype)
    result = ep.solve(
        ep.Problem(lambda x: squares(x - target), domain=ep.Box(0, 0.7)), np.ones(3, dtype) / 2
    )
    assert (result.x[0], result.x[2]) == (0, dtype(0.7))
