"""`add_exact_penalty` for a `PerRow` constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.interfaces.transforms import common
from epsmd_jax._src.methods.training.multipliers import is_measuring_step
from epsmd_jax._src.methods.training.row_multipliers import RowMultipliers
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.oracles import PerRow, count_rows, take_rows
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.sampling.rows import Table
from epsmd_jax._src.support import checks, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree


class PerRowState(NamedTuple):
    """Attributes:
    multipliers: One for each row of the data.
    violation: The largest among the last update's rows.
    """

    multipliers: Array
    violation: Array
    row_scales: tuple[Array, ...]
    row_updates: Array


def with_rows(
    eq: Any,
    ineq: Any,
    num_rows: int | None,
    shared: Callable[..., optax.GradientTransformationExtraArgs],
) -> optax.GradientTransformationExtraArgs:
    """The link for the `PerRow`, followed by the `shared` one for any other constraint."""
    if isinstance(eq, PerRow) and isinstance(ineq, PerRow):
        raise ValueError(
            "Only one of `eq` and `ineq` can be a `PerRow` in a link; chain two links."
        )
    if num_rows is None:
        raise ValueError("A `PerRow` needs `num_constraints=`, the number of rows of the data.")
    (name, oracle), (other_name, other) = sorted(
        {"eq": eq, "ineq": ineq}.items(), key=lambda item: not isinstance(item[1], PerRow)
    )
    link = _link(name, oracle, checks.require_count("num_constraints", num_rows, 1))
    return link if other is None else optax.chain(link, shared(**{other_name: other}))


def _link(name: str, oracle: PerRow, num_rows: int) -> optax.GradientTransformationExtraArgs:
    problem, size = Problem(lambda *_: 0.0, **{name: oracle}), min(oracle.size, num_rows)

    def init(params: PyTree) -> PerRowState:
        dtype = tree.dtype(common.widen(params))
        return PerRowState(
            jnp.zeros(num_rows, dtype),
            jnp.zeros((), dtype),
            RowMultipliers.start(1, 1, 1, dtype)[3:],
            jnp.int32(0),
        )

    def update(
        updates: PyTree,
        state: PerRowState,
        params: PyTree = None,
        *,
        constraint_args: Any = (),
        rows: Any = None,
        **_: Any,
    ) -> tuple[PyTree, PerRowState]:
        common.require_params(params, "add_exact_penalty")
        data, count, x = checks.as_args(constraint_args), state.row_updates, common.widen(params)
        if count_rows(data) != (num_rows if rows is None else len(rows)):
            raise ValueError(
                f"`constraint_args` has {count_rows(data)} rows. Pass all {num_rows} rows of the "
                "data, or a batch together with its row numbers as `rows=`."
            )
        if rows is None:
            rows = jax.random.randint(
                jax.random.fold_in(jax.random.key(0), count), (size,), 0, num_rows
            )
            data = take_rows(data, rows)
        table = Table(Model(problem, data, params))
        if table.is_eq.size != 1:
            raise ValueError(
                "In a link a `PerRow` gives one value for each row; chain a link for each."
            )

        def constraints(z: PyTree) -> Array:
            return table.on(tree.cast_like(z, params), {}).astype(state.multipliers.dtype)

        gradient, (values, pullback) = tree.cast_like(updates, x), jax.vjp(constraints, x)
        duals = RowMultipliers(state.multipliers[:, None], rows, values, *state.row_scales)
        force, slope = when_any(
            is_measuring_step(count),
            lambda: duals.measure(constraints, x, gradient, count),
            (duals.force, duals.slope),
        )
        duals, weights = duals._replace(force=force, slope=slope).ascend(
            jnp.asarray(rows), values, table.is_eq
        )
        (pull,) = pullback(weights)
        direction = tree.where(tree.all_finite(pull), tree.add(gradient, pull), gradient)
        violation = jnp.maximum(jnp.max(tree.finite_or_zero(table.severity(values))), 0)
        return tree.cast_like(direction, updates), PerRowState(
            duals.written().table[:, 0], violation, duals[3:], count + 1
        )

    return common.transformation(init, update)
