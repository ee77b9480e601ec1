"""A problem on a `Stream`, as its version on the rows in memory plus a linear correction.

One pass makes the values and slopes at a point those of all the data. The rows in memory supply the
curvature, so solving the corrected problem is nearly a Newton step (Shamir, Srebro and Zhang,
2014). Where they miss some, as of a rare category, a pass can measure that too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends.programs import program
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.streams.dataset import Batch, Dataset, rows_of
from epsmd_jax._src.support import PyTree, tree


class Correction(NamedTuple):
    """The corrected problem's `args`. Offsets and slopes are the objective's, then each row's."""

    problem: Problem
    kept: Batch
    model_state: PyTree
    point: Array
    offsets: Array
    slopes: Array
    curvature: Array | None = None  # Added to the objective's.

    def shifts(self, x: PyTree) -> Array:
        return self.offsets + jnp.matmul(
            self.slopes, tree.ravel(x)[0] - self.point, precision="highest"
        )

    def model(self, x: PyTree) -> Model:
        return Model(self.problem, self.kept, x, state=self.model_state)


def _objective(x: PyTree, correction: Correction) -> Array:
    value = correction.model(x).objective(x, {}) + correction.shifts(x)[0]
    if correction.curvature is None:
        return value
    move = tree.ravel(x)[0] - correction.point
    return value + tree.vdot(move, jnp.matmul(correction.curvature, move, precision="highest")) / 2


def _constraints(x: PyTree, correction: Correction) -> tuple[PyTree, PyTree]:
    model = correction.model(x)
    return model.layout.unflatten(model.constraints(x, {}) + correction.shifts(x)[1:])


def _eq(x: PyTree, correction: Correction) -> PyTree:
    return _constraints(x, correction)[0]


def _ineq(x: PyTree, correction: Correction) -> PyTree:
    return _constraints(x, correction)[1]


def corrected(problem: Problem) -> Problem:
    eq, ineq = None if problem.eq is None else _eq, None if problem.ineq is None else _ineq
    return Problem(_objective, eq=eq, ineq=ineq, domain=problem.domain)


@program()
def _values_and_slopes(
    problem: Problem, batch: Batch, model_state: PyTree, x: PyTree
) -> tuple[Array, Array]:
    model, (point, unravel) = Model(problem, batch, x, state=model_state), tree.ravel(x)
    with jax.default_matmul_precision("highest"):
        objective, gradient = jax.value_and_grad(lambda z: model.objective(unravel(z), {}))(point)
        values, pullback = jax.vjp(lambda z: model.constraints(unravel(z), {}), point)
        (jacobian,) = jax.vmap(pullback)(jnp.eye(values.size, dtype=values.dtype))
    return jnp.append(objective, values), jnp.concatenate([gradient[None], jacobian])


def measure(problem: Problem, dataset: Dataset, model_state: PyTree, x: PyTree) -> Correction:
    """One pass. A batch where a constraint is NaN, for want of a group, does not count for it."""
    near = jax.tree.map(np.asarray, _values_and_slopes(problem, dataset.kept, model_state, x))
    means: Any = near
    if not dataset.is_in_memory:
        sums, weights = [np.zeros(part.shape) for part in near], np.zeros((2, len(near[0])))
        for batch in dataset.batches():
            values, slopes = jax.tree.map(
                np.asarray, _values_and_slopes(problem, batch, model_state, x)
            )
            usable = np.array([np.isfinite(values), np.isfinite(slopes).all(axis=1)])
            usable[0, 0] = True
            sums[0] += rows_of(batch) * np.where(usable[0], values, 0).astype(float)
            sums[1] += rows_of(batch) * np.where(usable[1, :, None], slopes, 0).astype(float)
            weights += rows_of(batch) * usable
        means = (
            sums[0] / np.where(weights[0] > 0, weights[0], np.nan),
            sums[1] / np.maximum(weights[1, :, None], 1),
        )
    point = tree.ravel(x)[0]
    offsets = jnp.asarray(means[0] - near[0], point.dtype)
    slopes = jnp.asarray(np.nan_to_num(means[1] - near[1]), point.dtype)
    return Correction(problem, dataset.kept, model_state, point, offsets, slopes)


@program()
def _hessian(problem: Problem, batch: Batch, x: PyTree, multipliers: Array) -> Array:
    model, (point, unravel) = Model(problem, batch, x), tree.ravel(x)
    with jax.default_matmul_precision("highest"):
        _, product = jax.vjp(
            jax.grad(lambda z: model.lagrangian(unravel(z), multipliers, {})), point
        )
        return jax.lax.map(product, jnp.eye(point.size, dtype=point.dtype), batch_size=16)[0]


class Curvature(NamedTuple):
    """The Lagrangian's Hessian on all the rows, and on those in memory."""

    whole: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, problem: Problem, dataset: Dataset, x: PyTree, multipliers: Array) -> "Curvature":
        """One pass."""

        def on(batch: Batch) -> np.ndarray:
            matrix = np.asarray(_hessian(problem, batch, x, multipliers))
            return np.nan_to_num(matrix, nan=0, posinf=0, neginf=0)

        shares = (rows_of(batch) / dataset.num_rows * on(batch) for batch in dataset.batches())
        return cls(np.asarray(sum(shares)), on(dataset.kept))

    def missing(self, level: int) -> np.ndarray:
        """From level 1, only what is positive; beyond that, a multiple of the diagonal too."""
        if not level:
            return self.whole - self.kept
        diagonal = np.abs(np.diag(self.whole)) + np.abs(np.diag(self.kept))
        units = np.sqrt(np.outer(diagonal, diagonal))
        values, vectors = np.linalg.eigh((self.whole - self.kept) / np.where(units > 0, units, 1))
        positive = units * ((vectors * np.maximum(values, 0)) @ vectors.T)
        return positive + (4 ** (level - 1) - 1) * np.diag(diagonal)
