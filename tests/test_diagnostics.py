import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.problems import paper
from epsmd_jax.diagnostics import check_coherence, check_qualification

KEY = jax.random.key(0)


@pytest.mark.slow
def test_a_convex_problem_is_coherent_only_with_an_exact_penalty():
    finding = check_coherence(paper.WEDGE, [0, 0], 10.0, key=KEY)
    assert (finding.violated, finding.witness) == (False, None)
    assert "no proof" in str(finding)
    assert "penalty is too small" in str(check_coherence(paper.WEDGE, [0, 0], 4.0, key=KEY))


def test_a_nonconvex_function_can_be_coherent():
    assert not check_coherence(
        ep.Problem(lambda x: jnp.log1p(x @ x)), [0, 0], 1.0, key=KEY
    ).violated


def test_a_second_well_gives_a_witness_that_climbs():
    problem = ep.Problem(lambda x: (x**2 - 1) ** 2, domain=ep.Box(-2, 2))
    assert -1 < check_coherence(problem, 1.0, 1.0, key=KEY).witness < 0


def test_the_product_is_coherent_only_weakly():
    # On the square's corner the minimisers are two edges; far along one, the other is uphill.
    problem = ep.Problem(paper.product, domain=ep.Box(0, 1))
    options = {"key": KEY, "other_minimizers": [[0.0, 1.0]], "num_points": 1024}
    assert check_coherence(problem, [0, 0], 1.0, **options).violated
    assert not check_coherence(problem, [0, 0], 1.0, weak=True, **options).violated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "violated"),
    [
        ({"eq": lambda x: x[0] - x[1], "ineq": lambda x: 1e-9 * x[0]}, False),
        ({"ineq": lambda x: [x[1] + x[0] ** 3, -x[1]]}, True),
        ({"eq": lambda x: x[0] + x[1], "domain": ep.Box(0, 1)}, True),
    ],
    ids=["regular", "cusp", "corner"],
)
def test_qualification(parts, violated, dtype):
    finding = check_qualification(ep.Problem(jnp.sum, **parts), jnp.zeros(2, dtype))
    assert finding.violated == violated
    assert violated or "no proof" in finding.message


def test_the_witness_of_dependent_equalities_cancels_their_gradients():
    rows = np.array([[1.0, 2.0], [-3.0, -6.0]])
    weights, _ = check_qualification(ep.Problem(jnp.sum, eq=lambda x: rows @ x), [0, 0]).witness
    assert_allclose(np.abs(weights), [1, 1 / 3], atol=1e-6)
    assert_allclose(weights @ rows, 0, atol=1e-6)


def test_the_paper_counts_slack_inequalities_too():
    band = ep.Problem(jnp.sum, ineq=lambda x: [x - 1, -x - 1])
    assert "active_only" in check_qualification(band, 1.0).message
    assert not check_qualification(band, 1.0, active_only=True).violated
