"""`add_exact_penalty` for a `PerRow` constraint."""

import contextlib
import dataclasses
import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.oracles import PerRow, count_rows, take_rows
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.sampling.rows import Table
from epsmd_jax._src.support import PyTree, checks, tree
from epsmd_jax._src.training.row_multipliers import RowMultipliers
from epsmd_jax._src.training.transforms import common


class PerRowState(NamedTuple):
    """Attributes:
    multipliers: One for each row of the data.
    violation: The largest among the last update's rows.
    """

    multipliers: Array
    violation: Array
    row_scales: tuple[Array, ...]
    row_updates: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _UnlistedRowState:
    """A `PerRowState` to all who save it, but not to `tree_get`, which fails on a repeated name."""

    multipliers: Array
    violation: Array
    row_scales: tuple[Array, ...]
    row_updates: Array


@functools.cache
def _tell_flax(serialization: Any) -> None:
    serialization.register_serialization_state(
        _UnlistedRowState,
        lambda state: serialization.to_state_dict(vars(state)),
        lambda state, saved: _UnlistedRowState(**serialization.from_state_dict(vars(state), saved)),
    )


def _beside(
    rows: optax.GradientTransformationExtraArgs, shared: optax.GradientTransformationExtraArgs
) -> optax.GradientTransformationExtraArgs:
    """The two in a chain. The second's `violation` covers both."""
    both = optax.chain(rows, shared)
    with contextlib.suppress(ImportError):
        _tell_flax(importlib.import_module("flax.serialization"))

    def init(params: PyTree) -> tuple[Any, Any]:
        return _UnlistedRowState(*rows.init(params)), shared.init(params)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extras: Any) -> Any:
        updates, (own, others) = both.update(updates, state, params, **extras)
        violation = jnp.maximum(own.violation, others.violation)
        return updates, (own, others._replace(violation=violation))

    return optax.GradientTransformationExtraArgs(init, update)


def with_rows(
    eq: Any,
    ineq: Any,
    num_rows: int | None,
    options: common.Options,
    shared: Callable[..., optax.GradientTransformationExtraArgs],
) -> optax.GradientTransformationExtraArgs:
    """The link for the `PerRow`, followed by the `shared` one for any other constraint."""
    if isinstance(eq, PerRow) and isinstance(ineq, PerRow):
        raise ValueError(
            "Only one of `eq` and `ineq` can be a `PerRow` in a link; chain two links."
        )
    if options.max_penalty is not None:
        raise ValueError(
            "`max_penalty` does not apply to a `PerRow`, since a step sees only its own rows' "
            "multipliers. To cap other constraints, give them a link of their own."
        )
    if num_rows is None:
        raise ValueError("A `PerRow` needs `num_constraints=`, the number of rows of the data.")
    (name, oracle), (other_name, other) = sorted(
        {"eq": eq, "ineq": ineq}.items(), key=lambda item: not isinstance(item[1], PerRow)
    )
    link = _link(name, oracle, checks.require_count("num_constraints", num_rows, 1), options)
    return link if other is None else _beside(link, shared(**{other_name: other}))


def _link(
    name: str, oracle: PerRow, num_rows: int, options: common.Options
) -> optax.GradientTransformationExtraArgs:
    problem, size = Problem(lambda *_: 0.0, **{name: oracle}), min(oracle.size, num_rows)

    def init(params: PyTree) -> PerRowState:
        dtype = tree.dtype(common.widen(params))
        scales, zero = RowMultipliers.start(1, 1, 1, dtype)[3:], jnp.zeros((), dtype)
        return PerRowState(jnp.zeros(num_rows, dtype), zero, scales, jnp.int32(0))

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
        duals = duals.measured(constraints, x, lambda: gradient, count)
        duals, weights = duals.ascend(
            jnp.asarray(rows), values, table.is_eq, options.multiplier_rate
        )
        (pull,) = pullback(weights)
        direction = tree.where(tree.all_finite(pull), tree.add(gradient, pull), gradient)
        violation = jnp.maximum(jnp.max(tree.finite_or_zero(table.severity(values))), 0)
        stepped = type(state)(duals.written().table[:, 0], violation, duals[3:], count + 1)
        sound = tree.all_finite(direction)
        return (
            tree.cast_like(tree.where(sound, direction, tree.zeros_like(x)), updates),
            tree.where(sound, jax.lax.stop_gradient(stepped), state),
        )

    return common.transformation(init, update, oracle.fn)
