"""Solvable problems on which it is easy to give up."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr
from numpy.testing import assert_allclose
from scipy import optimize

import epsmd_jax as ep
from bench.problems import cutest, kinked

needs_cutest = pytest.mark.skipif(not importlib.util.find_spec("sif2jax"), reason="needs sif2jax")


@needs_cutest
def test_a_degenerate_linear_program():
    problem, start, optimum = cutest.load("DEGENLPB", cutest.SMALL["DEGENLPB"])
    result = ep.solve(problem, start)
    assert result.success
    assert_allclose(result.objective, optimum, rtol=1e-6)


@needs_cutest
def test_a_truss_whose_objective_draws_it_into_a_corner():
    assert ep.solve(*cutest.load("TENBARS1", 0)[:2]).success


@needs_cutest
def test_the_truss_in_float32():
    with jax.enable_x64(False):
        problem, start, optimum = cutest.load("TENBARS1", cutest.SMALL["TENBARS1"])
        result = ep.solve(problem, start)
    assert result.success
    assert_allclose(result.objective, optimum, rtol=1e-4)


def ten_bars():
    """A cantilever of two bays, whose first two nodes are in the wall. Each bar's stretch for a
    unit move of each free node, and the bars' lengths."""
    nodes = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0], [2, 1]], float)
    bars = [(i, j) for i in range(6) for j in range(max(i + 1, 2), 6) if j // 2 - i // 2 <= 1]
    stretches = np.zeros((len(bars), 6, 2))
    for row, (i, j) in zip(stretches, bars, strict=True):
        row[j] = (nodes[j] - nodes[i]) / np.sum((nodes[j] - nodes[i]) ** 2)
        row[i] = -row[j]
    lengths = np.array([np.linalg.norm(nodes[j] - nodes[i]) for i, j in bars])
    return stretches[:, 2:].reshape(-1, 8), lengths


def test_trusses_whose_displacements_outgrow_their_answers(dtype):
    """The first steps move the nodes much too far, to bear the load on thin bars."""
    strains, lengths = (part.astype(dtype) for part in ten_bars())
    lowest = np.tile([-np.inf, -50], 4)
    problem = ep.Problem(
        lambda z, _: lengths @ z["areas"],
        eq=lambda z, loads: (lengths * z["areas"] * (strains @ z["moves"])) @ strains - loads,
        domain={"areas": ep.Box(0.6, None), "moves": ep.Box(lowest, None)},
    )
    start, solved = {"areas": np.zeros(10, dtype), "moves": np.zeros(8, dtype)}, 0
    for weights in np.random.default_rng(0).uniform(400, 800, (12, 2)):
        loads = np.array([0, -weights[0], 0, 0, 0, -weights[1], 0, 0])
        result = ep.solve(problem, start, args=(loads.astype(dtype),))
        if not result.success:
            continue

        def room(areas, loads=loads):
            stiffness = strains.T @ ((lengths * areas)[:, None] * strains)
            return np.linalg.solve(stiffness, loads)[1::2] + 50

        # With the displacements eliminated, SLSQP finds nothing lighter nearby.
        found, limit = np.array(result.x["areas"], float), {"type": "ineq", "fun": room}
        near = optimize.Bounds(np.maximum(0.9 * found, 0.6), 1.1 * found)
        peer = optimize.minimize(lambda a: lengths @ a, found, bounds=near, constraints=limit)
        assert_allclose(result.objective, peer.fun, rtol=1e-3)
        solved += 1
    assert solved >= 11  # Round-off decides the path, so a rare truss fails.


@needs_cutest
def test_an_infimum_that_is_reached_to_the_last_digit_is_a_success():
    assert ep.solve(*cutest.load("CSFI2", 0)[:2]).success


@needs_cutest
@pytest.mark.parametrize("name", ["TRO3X3", "CSFI2"])
@pytest.mark.slow
def test_an_infimum_of_zero_at_infinity_is_approached_by_feasible_points(name):
    result = ep.solve(*cutest.load(name, 0)[:2])
    assert result.feasible
    assert result.objective < 1e-4


def market():
    def room(x):
        return jnp.stack([x["bid"], 50, 200]) - x["q"]

    return ep.Problem(
        lambda x: -x["price"] * x["q"][0],
        eq=lambda x: (x["q"].sum() - 80, np.array([0, 20, 60]) - x["price"] + x["u"] - x["l"]),
        ineq=lambda x: (-room(x), x["u"] * room(x) - 1e-6, x["l"] * x["q"] - 1e-6),
        domain={"price": ep.Reals()} | dict.fromkeys(("bid", "q", "u", "l"), ep.Box(0, None)),
    )


@pytest.mark.parametrize(
    "start",
    [{"q": [30, 50, 0], "u": [0, 0, 0]}, {"q": [10, 50, 20], "u": [60, 40, 0]}],
    ids=["infeasible", "feasible"],
)
def test_complementarity(start):
    start = {name: np.array(entries, float) for name, entries in start.items()}
    result = ep.solve(market(), start | {"bid": 10.0, "price": 60.0, "l": np.zeros(3)})
    assert result.success
    # The two local maxima: sell 30 at the price 60, or all 80 at 20.
    assert np.isclose(-result.objective, [1800, 1600], rtol=1e-4).any()


def test_a_run_never_ends_worse_than_a_feasible_start():
    def abscissa(k):
        return jnp.max(jnp.linalg.eigvals(jnp.array([[0, 1], [-k[0], -k[1]]])).real) + 2

    result = ep.solve(ep.Problem(lambda k: k @ k, ineq=abscissa), [13, 6], max_steps=500)
    assert result.feasible
    assert result.objective <= 13**2 + 6**2
    assert not result.success or np.allclose(result.x, 4, atol=1e-3)


@pytest.mark.parametrize(("bits", "scale"), [(float, 1e-170), (float, 1e170), (np.float32, 1e-25)])
def test_an_objective_at_the_end_of_the_floats(bits, scale):
    problem = ep.Problem(
        lambda x: scale * jnp.sum((x - np.array([3, 4], bits)) ** 2),
        ineq=lambda x: x @ x - 1,
        domain=ep.Box(0, 5),
    )
    result = ep.solve(problem, np.full(2, 0.1, bits))
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], rtol=1e-4)
    assert_allclose(result.ineq_multipliers, 4 * scale, rtol=1e-3)


def test_a_gradient_that_is_never_finite_is_named():
    channel = np.array([[1, 0.2], [0, 0.8], [0, 0]])
    problem = ep.Problem(lambda p: -jnp.sum(entr(channel @ p)), domain=ep.Simplex())
    result = ep.solve(problem, [0.9, 0.1])
    if result.success:
        assert_allclose(result.x, [0.375, 0.625], atol=1e-6)
    else:
        assert result.status == ep.Status.NOT_FINITE
        assert "gradient" in result.message


def beam():
    step = 3 / 799

    def balance(z):
        rises, means = jnp.diff(z), (z[:, 1:] + z[:, :-1]) / 2
        return (
            rises[0] + 400 * step,
            rises[1] + step * means[0],
            step * means[1] / 5000 - rises[2],
            step * means[2] - rises[3],
        )

    return ep.Problem(lambda z: z[3, -1], ineq=balance, domain=ep.Box(0, None))


@pytest.mark.sparse
def test_a_beam_in_float32():
    result = ep.solve(beam(), np.ones((4, 800), np.float32), max_steps=500)
    assert result.success
    assert_allclose(result.objective, 400 * 3**4 / (8 * 5000), rtol=1e-2)


@pytest.mark.parametrize("domain", [ep.Spectrahedron(30), ep.Semidefinite()], ids=["trace", "cone"])
@pytest.mark.slow
def test_the_nearest_correlation_matrix(domain, dtype):
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (30, 30)))
    target = upper + np.triu(upper, 1).T
    optimum = kinked.convex_optimum(
        (30, 30), lambda cp, x: [cp.sum_squares(x - target), x == x.T, x >> 0, cp.diag(x) == 1]
    )
    problem = ep.Problem(
        lambda x: jnp.sum((x - target.astype(dtype)) ** 2),
        eq=lambda x: jnp.diag(x) - 1,
        domain=domain,
    )
    result = ep.solve(problem, np.eye(30, dtype=dtype), max_steps=200)
    assert result.success
    assert_allclose(result.objective, optimum(), rtol=1e-7 if dtype == jnp.float64 else 1e-4)


@pytest.mark.parametrize(
    ("limit", "least"),
    [
        (lambda x: jnp.sum(jnp.abs(x)) + 1, 1),
        (lambda x: x @ x + 2, 2),
        (lambda x: [jnp.linalg.norm(x - 3) - 1, x[0]], 1),
    ],
    ids=["kinked", "smooth", "apart"],
)
def test_an_infeasible_problem_still_ends_promptly(limit, least, dtype):
    problem = ep.Problem(lambda x: jnp.sum((x - 1) ** 2), ineq=limit)
    result = ep.solve(problem, np.zeros(3, dtype), max_steps=400)
    assert result.status == ep.Status.INFEASIBLE
    assert_allclose(result.violation, least, rtol=1e-2)
