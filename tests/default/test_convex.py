"""A few of the benchmark's random convex models, against cvxpy."""

import numpy as np
import pytest

import epsmd_jax as ep
from bench.convex import ALLOWED
from bench.problems import convex


@pytest.mark.parametrize("number", range(4))
def test_random_models_in_wild_units(number, dtype):
    for seed in range(3):
        problem, start, assess = convex.model(convex.form_of(number), seed, np.dtype(dtype))
        result = ep.solve(problem, start)
        assert result.success
        assert max(assess(result.x)) <= ALLOWED[np.dtype(dtype).type]
