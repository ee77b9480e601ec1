"""SciPy's bounds and constraints, as ours."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

from epsmd_jax._src.interfaces.from_scipy.bridge import Bridge, Lifted


class Range(NamedTuple):
    """`lower ≤ function(x) ≤ upper`."""

    function: Lifted
    lower: np.ndarray
    upper: np.ndarray

    def _sides(self, x: Array, *choices: tuple[int, np.ndarray, np.ndarray]) -> list[Array]:
        chosen = [choice for choice in choices if choice[2].any()]
        values = self.function(x) if chosen else x
        return [sign * (values[rows] - side[rows]) for sign, side, rows in chosen]

    def equalities(self, x: Array) -> list[Array]:
        return self._sides(x, (1, self.lower, self.lower == self.upper))

    def inequalities(self, x: Array) -> list[Array]:
        differ = self.lower != self.upper
        return self._sides(
            x,
            (-1, self.lower, differ & (self.lower > -np.inf)),
            (1, self.upper, differ & (self.upper < np.inf)),
        )


def with_args(fun: Callable[..., Any], jac: Any, args: Any) -> tuple[Callable[..., Any], Any]:
    return lambda x: fun(x, *args), (lambda x: jac(x, *args)) if callable(jac) else None


def as_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None or (isinstance(bounds, list | tuple) and not bounds):
        bounds = scipy.optimize.Bounds()
    if not isinstance(bounds, scipy.optimize.Bounds):
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        sides = [[np.asarray(side, float).item() for side in pair] for pair in pairs]
        bounds = scipy.optimize.Bounds(*np.transpose(sides))
    if np.size(bounds.lb) not in (1, size):
        raise ValueError(f"`bounds` has {np.size(bounds.lb)} entries, but `x0` has {size}.")
    lower, upper = (np.broadcast_to(side, size).astype(float) for side in (bounds.lb, bounds.ub))
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)  # NaN is no bound.


def kept_feasible(constraints: list[Any]) -> Callable[[np.ndarray], bool] | None:
    """The test of the inequalities that have `keep_feasible`, if any do."""
    kept = [item for item in constraints if np.any(getattr(item, "keep_feasible", False))]

    def holds(item: Any, x: np.ndarray) -> bool:
        is_linear = isinstance(item, scipy.optimize.LinearConstraint)
        values = np.ravel(item.A @ x if is_linear else item.fun(x.copy()))
        is_free = ~np.asarray(item.keep_feasible, bool) | np.equal(item.lb, item.ub)
        return bool(np.all(is_free | ((values >= item.lb) & (values <= item.ub))))

    return (lambda x: all(holds(item, x) for item in kept)) if kept else None


def _linear(matrix: Any) -> Lifted:
    if not scipy.sparse.issparse(matrix):
        return jnp.asarray(matrix, float).__matmul__
    entries = scipy.sparse.coo_array(matrix, dtype=float)
    return lambda x: jnp.zeros(entries.shape[0]).at[entries.row].add(entries.data * x[entries.col])


def as_range(bridge: Bridge, constraint: Any) -> Range:
    differences = dataclasses.replace(bridge.differences, allows=None)
    if isinstance(constraint, scipy.optimize.LinearConstraint):
        function, sides = _linear(constraint.A), (constraint.lb, constraint.ub)
    elif isinstance(constraint, scipy.optimize.NonlinearConstraint):
        if (step := constraint.finite_diff_rel_step) is not None:
            differences = dataclasses.replace(differences, step=step, is_relative=True)
        function = bridge.lift(constraint.fun, constraint.jac, differences)
        sides = constraint.lb, constraint.ub
    elif (
        isinstance(constraint, dict)
        and str(constraint.get("type")).lower() in ("eq", "ineq")
        and "fun" in constraint
    ):
        given = with_args(constraint["fun"], constraint.get("jac"), constraint.get("args", ()))
        function = bridge.lift(*given, differences)
        sides = 0, 0 if constraint["type"].lower() == "eq" else np.inf
    else:
        raise ValueError(
            "A constraint must be a `LinearConstraint`, a `NonlinearConstraint`, or a dict with "
            f"`fun` and a `type` of 'eq' or 'ineq'; got {constraint!r}."
        )
    shape = jax.eval_shape(lambda x: function(x), bridge.start).shape
    return Range(function, *(np.broadcast_to(side, shape).astype(float) for side in sides))
