"""Input as people pass it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import epsmd_jax as ep


@dataclasses.dataclass
class Settings:
    target: np.ndarray

    def __call__(self, x):
        return jnp.sum((x - self.target) ** 2)


class Plain:
    __slots__ = ("target",)

    def __init__(self, target):
        self.target = target


@pytest.mark.parametrize("build", [Settings, Plain, pd.Series])
def test_an_object_edited_between_two_solves_gives_the_new_answer(build):
    problem = ep.Problem(lambda x, held: jnp.sum((x - getattr(held, "target", held)) ** 2))
    held = build(np.array([1.0]))
    assert_allclose(ep.solve(problem, [0], args=(held,)).x, 1)
    getattr(held, "target", held)[0] = 5.0
    assert_allclose(ep.solve(problem, [0], args=(held,)).x, 5)


def test_callable_objects_that_hold_arrays_are_told_apart():
    first, second = Settings(np.array([1.0, 2.0])), Settings(np.array([3.0, 4.0]))
    assert_allclose([ep.solve(ep.Problem(f), [0, 0]).x for f in (first, second)], [[1, 2], [3, 4]])


def test_both_parts_of_a_complex_equality_hold():
    problem = ep.Problem(lambda x: x @ x, eq=lambda x: (x[0] + 1j * x[1]) * (2 - 1j) - (1 + 3j))
    result = ep.solve(problem, [0, 0])
    assert result.success
    assert_allclose(result.x, [-0.2, 1.4])


def test_pandas_and_sparse_matrices_serve_as_arrays():
    problem = ep.Problem(
        lambda x, a, b: jnp.sum((a @ x - b) ** 2),
        domain=ep.Box(pd.Series([0.0, 0.0]), pd.Series([9.0, 1.0])),
    )
    for matrix in (pd.DataFrame(np.eye(2)), scipy.sparse.csr_matrix(np.eye(2))):
        result = ep.solve(problem, pd.Series([0.5, 0.5]), args=(matrix, pd.Series([2.0, 3.0])))
        assert_allclose(result.x, [2, 1])


def test_a_sparse_matrix_too_large_to_fill():
    matrix = scipy.sparse.eye_array(2_200_000, 2, format="csr")
    problem = ep.Problem(lambda x, a: jnp.sum(((a @ x)[:2] - 1) ** 2))
    assert_allclose(ep.solve(problem, [0, 0], args=(matrix,)).x, 1)


def test_messages_name_a_row_of_nan_and_a_count_without_a_slope():
    data = np.arange(40.0).reshape(20, 2)
    count = ep.Problem(lambda x, d: x**2, ineq=lambda x, d: 0.9 - jnp.mean(d[0] + x > 30))
    assert "zero gradient" in ep.solve(count, 0.0, args=(data,)).message
    data[13, 1] = np.nan
    result = ep.solve(ep.Problem(lambda x, d: jnp.mean((d - x) ** 2)), 0.0, args=(data,))
    assert "Row 13 of `args[0]` holds a NaN" in result.message
