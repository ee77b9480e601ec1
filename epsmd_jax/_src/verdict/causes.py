"""Likely causes of a failure that its status alone would not name."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.core.status import CULPRIT_UNIT, Status
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.holdout import Shortage
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import is_number, when_any
from epsmd_jax._src.verdict.point import Point


class Causes(NamedTuple):
    """Attributes:
    nan_rows: For each array of floats in `args`, its first row with a NaN, or −1.
    is_flat: Whether the violated constraints, or failing those the objective, have no gradient.
    blames_second_stage: Whether a value is not finite, in a problem with an inner `solve`.
    shortage: Under a `confidence`, what the data could show.
    """

    nan_rows: dict[str, Array]
    is_flat: Array
    blames_second_stage: Array
    shortage: Shortage | None = None

    def what_would_do(self, members: np.ndarray) -> str:
        assert self.shortage is not None
        _, excess, needed = (np.ravel(figure)[members].max() for figure in self.shortage)
        if not np.isfinite(excess):
            return (
                "No bound could be given. That needs at least 60 rows or 20 draws, and some tens "
                "of rows in each group."
            )
        shown = f"Only `ineq` <= {excess:.2g} can be shown."
        if not 0 < needed < np.inf:
            return f"{shown} The margin falls with the root of the number of rows or draws."
        return f"{shown} About {float(f'{needed:.1g}'):,.0f} rows or draws would do."

    def sentences(self, members: np.ndarray) -> list[str]:
        found = {name: np.ravel(rows)[members].max() for name, rows in self.nan_rows.items()}
        said = [f"Row {row} of `{name}` holds a NaN." for name, row in found.items() if row >= 0]
        if np.ravel(self.is_flat)[members].any():
            said.append(
                "What is left to improve has a zero gradient, as `argmax`, `round` or a few "
                "comparisons do; give it a slope with `with_surrogate`."
            )
        if np.ravel(self.blames_second_stage)[members].any():
            said.append(
                "An inner `solve` may be infeasible here, which makes its objective infinite. "
                "Start where every second stage is feasible, or give it a priced slack."
            )
        return said


def find(model: Model, verdict: Array, is_flat: Array, shortage: Shortage | None) -> Causes:
    not_finite = verdict % CULPRIT_UNIT == Status.NOT_FINITE
    arrays = (pair for pair in jax.tree.leaves_with_path(model.args) if is_number(pair[1]))
    data = {
        f"args{jax.tree_util.keystr(path)}": leaf
        for path, leaf in arrays
        if jnp.ndim(leaf) and leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating)
    }

    def first_nan(leaf: Array) -> Array:
        bad = jnp.isnan(leaf).reshape(len(leaf), -1).any(axis=1)
        return jnp.where(bad.any(), jnp.argmax(bad), -1).astype(jnp.int32)

    nan_rows = dict.fromkeys(data, jnp.int32(-1))
    if data:
        nan_rows = when_any(not_finite, lambda: jax.tree.map(first_nan, data), nan_rows)
    blames_second_stage = not_finite & (jaxprs.STAGE_WIDTH in model.primitives)
    return Causes(nan_rows, is_flat, blames_second_stage, shortage)


def is_flat(model: Model, point: Point, has_failed: Array) -> Array:
    def has_no_gradient() -> Array:
        sample, violated = model.draw_expectations(jax.random.key(0)), point.violated(model.layout)
        # Each by itself, since even a weightless NaN from one would hide the other's zeros.
        values, pullback = jax.vjp(lambda z: model.constraints(z, sample), point.x)
        (pull,) = pullback(violated * tree.scatter(values, 0))
        gradient = jax.grad(model.objective)(point.x, sample)
        return tree.max_abs(tree.where(jnp.any(violated), pull, gradient)) == 0

    may_be = model.primitives & jaxprs.PIECEWISE_CONSTANT and not model.has_counts
    no = jnp.asarray(False)
    return when_any(has_failed, has_no_gradient, no) if may_be else no
