import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep

HALF_SPACE = ep.Problem(lambda x, a, b: x[0], ineq=lambda x, a, b: a @ x - b)


@given(st.integers(0, 10**6))
def test_it_projects_on_a_half_space_and_leaves_a_feasible_point_alone(seed):
    x, a = 10 * np.random.default_rng(seed).normal(size=(2, 3))
    result = ep.restore(HALF_SPACE, x, args=(a, 1.0))
    assert result.success
    assert_allclose(result.x, x - max(a @ x - 1, 0) * a / (a @ a), atol=1e-9)
    assert result.objective == result.x[0]


def test_each_member_gets_its_own_status(dtype):
    problem = ep.Problem(lambda x, r: x[0], eq=lambda x, r: x @ x - r, domain=ep.Box(-1, 1))
    starts = jnp.array([[0.3, 0.4], [0, 0], [0.3, 0.4], [0.3, 0.4]], dtype)
    result = jax.vmap(lambda x, r: ep.restore(problem, x, args=(r,)))(
        starts, jnp.array([1, 1, 3, np.nan], dtype)
    )
    assert [ep.Status(int(s)).name for s in result.status] == [
        "RESTORED",
        "RESTORED",
        "INFEASIBLE",
        "NOT_FINITE",
    ]
    assert_allclose(result.x[::2], [[0.6, 0.8], [1, 1]], atol=2e-4)
    assert_allclose(result.x[1] @ result.x[1], 1, atol=1e-6)
    assert np.array_equal(result.x[3], starts[3])
