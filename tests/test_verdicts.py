"""Problems on which a run once succeeded falsely, gave up wrongly or raised needlessly."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax import lax
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import epsmd_jax as ep

KEY = jax.random.key(0)


def test_a_program_holds_no_old_closure():
    def answers():
        found = []
        for level in (1.0, 2.0):

            def objective(x):
                target = jax.pure_callback(lambda: np.float64(level), x)  # noqa: B023
                return (x - target) ** 2

            found.append(ep.solve(ep.Problem(objective), 0.0).x)
        return found

    assert_allclose(answers() + answers(), [1, 2, 1, 2])


def test_a_rounded_objective_does_not_succeed_on_its_zero_slope():
    result = ep.solve(ep.Problem(lambda x: (x.round() - 3) ** 2), 0.0)
    assert result.status == ep.Status.STALLED
    assert "zero gradient" in result.message
    assert ep.solve(ep.Problem(lambda x: (x.round() - 3) ** 2), 3.1).success


@pytest.mark.parametrize(("degree", "least"), [(5, 0.000458), (4, 0.00362)])
def test_a_fit_beyond_float32_does_not_succeed_falsely(degree, least):
    times = np.linspace(0, 1e5, 21, dtype=np.float32)
    problem = ep.Problem(lambda c: jnp.abs(jnp.polyval(c, times) / np.exp(-3e-5 * times) - 1).max())
    result = ep.solve(problem, np.zeros(degree + 1, np.float32))
    assert not result.success or result.objective < 1.02 * least


def test_a_poisson_fit_ends_where_a_rate_is_zero():
    mixing, counts = jnp.array([[1, 0], [0.5, 0.5], [0, 1]]), jnp.array([6.0, 2, 0])
    problem = ep.Problem(
        lambda c: jnp.sum(mixing @ c - xlogy(counts, mixing @ c)), domain=ep.Box(0, None)
    )
    result = ep.solve(problem, jnp.ones(2))
    assert result.success
    assert_allclose(result.x, [16 / 3, 0], atol=1e-6)


def test_a_branch_not_taken_may_grow_exponentially():
    problem = ep.Problem(lambda x, target: (jnp.where(x > 0, x, jnp.expm1(x)) - target) ** 2)
    for start, target in itertools.product([-1.0, 2.0, 30.0], [45.0, 80.0, 600.0]):
        result = ep.solve(problem, start, args=(target,))
        assert result.success
        assert_allclose(result.x, target)


def test_a_flat_constraint_is_named_though_the_objective_has_no_gradient():
    problem = ep.Problem(lambda x: jnp.sqrt(x @ x), ineq=lambda x: 2.0 - jnp.argmax(x))
    result = ep.restore(problem, jnp.zeros(3), max_steps=0)
    assert "zero gradient" in result.message


def test_a_constraint_that_only_fades_to_zero_counts_as_met():
    problem = ep.Problem(
        lambda z: -jax.nn.softmax(z) @ jnp.arange(1.0, 4), ineq=lambda z: jax.nn.softmax(z)[2]
    )
    result = ep.solve(problem, jnp.zeros(3))
    assert result.feasible
    assert_allclose(result.objective, -2)


def test_a_run_that_makes_no_progress_stops_early():
    def decay(gains):
        return jnp.linalg.eigvals(jnp.array([[0, 1], [-gains[0], -gains[1]]])).real.max() + 2

    result = ep.solve(ep.Problem(lambda k: k @ k, ineq=decay), jnp.array([13.0, 6]))
    assert result.feasible
    assert result.steps < 2000


EVENTS = {
    "differs from a flag": lambda z, x: (z > x) != jnp.asarray(False),
    "differs from a label": lambda z, x: (z > x) != jnp.zeros(()),
    "equals a label": lambda z, x: (z < x) == 0,
    "xor": lambda z, x: (z < x) ^ True,
    "any of a list": lambda z, x: jnp.array([z > x, z > x + 9]).any(),
    "an entry": lambda z, x: (z * jnp.array([1, -1]) > x)[0],
    "count_nonzero": lambda z, x: jnp.count_nonzero(z > x),
    "max": lambda z, x: (z > x + jnp.array([0, 9])).max(),
    "maximum": lambda z, x: jnp.maximum(z > x, False),
    "heaviside": lambda z, x: jnp.heaviside(z - x, 0.5),
}


def least_safe_level(event):
    chance = ep.Expectation(lambda x, z: event(z, x) - 0.05, jax.random.normal)
    return ep.solve(ep.Problem(lambda x: x, ineq=chance), 0.0, key=KEY, max_draws=4096)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (i != 1)) for i, name in enumerate(EVENTS)],
)
def test_every_spelling_of_an_event_has_one_answer(name):
    result = least_safe_level(EVENTS[name])
    assert result.success
    assert_allclose(result.x, scipy.stats.norm.ppf(0.95), atol=0.01)


def test_an_event_with_no_slope_is_named_and_not_called_infeasible():
    result = least_safe_level(lambda z, x: jnp.digitize(z, x[None]))
    assert result.status == ep.Status.STALLED
    assert "zero gradient" in result.message


def test_a_cond_may_guard_a_callback():
    def refuse(x):
        raise AssertionError(x)

    def objective(x):
        guarded = lax.cond(x < -50, lambda: jax.pure_callback(refuse, x, 1.0), lambda: 0 * x)
        return jnp.abs(x - 1) + guarded

    assert_allclose(ep.solve(ep.Problem(objective), 3.0).x, 1, atol=1e-6)


@jax.jit
def _interp(x):
    return jnp.abs(x - 1)


def through_a_ref(x):
    total = jax.new_ref(0.0)
    total[...] += (x - 1) ** 2
    return total[...]


@pytest.mark.parametrize(
    "objective",
    [_interp, lambda x: lax.select_n((x > 1).astype(int), 1 - x, x - 1, x), through_a_ref],
    ids=["a name of JAX's", "three cases", "a ref"],
)
def test_unusual_code_is_taken(objective):
    assert_allclose(ep.solve(ep.Problem(objective), 3.0).x, 1, atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_function_that_is_applied_at_some_places_may_be_constant(wrap):
    problem = ep.Problem(
        lambda x, t: jnp.sum((x - t.at[np.array([0, 2])].apply(lambda _: 1.0)) ** 2)
    )
    answer = wrap(lambda t: ep.solve(problem, np.zeros(3), args=(t,)).x)(jnp.array([5.0, 6, 7]))
    assert_allclose(answer, [1, 6, 1])


@pytest.mark.parametrize("name", ["widths=[64, 64]", "a\\b", "last\\", "why?*", "{a}%20 #é:"])
def test_a_checkpoint_folder_may_have_any_signs_in_its_name(name, tmp_path):
    problem, folder = ep.Problem(lambda x: (x - 1) ** 4), tmp_path / name
    state = ep.solve(problem, 3.0, max_steps=3).state
    ep.save_state(folder, state, problem=problem)
    assert ep.load_state(folder, ep.init(problem, 3.0), problem=problem).x == state.x


def test_a_default_run_on_rows_is_known_as_one():
    problem = ep.Problem(lambda x, _: x, ineq=ep.PerRow(lambda x, rows: rows - x, 8))
    rows = (jnp.linspace(0, 1, 400),)
    assert ep.standard_errors(problem, ep.solve(problem, 5.0, args=rows, key=KEY), args=rows).x == 0
    assert "max_steps" in ep.solve(problem, 5.0, args=rows, key=KEY, max_steps=1).message


def minimize(function, start, **options):
    return scipy.optimize.minimize(function, start, method=ep.scipy_method, **options)


@pytest.mark.parametrize(
    "function", [lambda x: (x[0].round() - 3) ** 2, lambda x: ((x[0] - 3) ** 2).round(6)]
)
def test_scipy_method_uses_the_jac_of_a_rounded_function(function):
    assert function(minimize(function, [0.0], jac=lambda x: 2 * (x - 3)).x) == 0


def test_scipy_method_orders_multipliers_as_slsqp_does():
    mixed = scipy.optimize.LinearConstraint(np.eye(3)[:2], [1, 2], [1, np.inf])
    other = scipy.optimize.LinearConstraint(np.eye(3)[2:], 3, np.inf)
    found = minimize(lambda x: x @ x, np.full(3, 5.0), constraints=[mixed, other])
    assert_allclose(found.multipliers, [2, 6, 4], atol=1e-6)


def test_scipy_method_takes_what_scipy_takes():
    seen, floors = [], {"first": {"type": "ineq", "fun": lambda x: x[0] - 1}}
    found = minimize(
        lambda x: x @ x,
        [5.0, 5.0],
        bounds=[(np.nan, np.nan), (2, np.nan)],
        constraints=floors.values(),
        callback=lambda x, state: seen.append(state.fun - x @ x),
    )
    assert_allclose(found.x, [1, 2], atol=1e-6)
    assert_allclose(seen, np.zeros(found.nit), atol=1e-9)
