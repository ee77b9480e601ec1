"""The default method, for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

from epsmd_jax._src.domains import Box
from epsmd_jax._src.interfaces.host_functions import Bridge
from epsmd_jax._src.interfaces.solver import init, solve, step
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.run.state import State
from epsmd_jax._src.verdict.status import Status

# A tighter `tol` asks for no more than the default test gives.
_TIGHTEST_TOL = 1e-8
_STOPPED_BY_CALLBACK = 99


class _Range(NamedTuple):
    """`lower ≤ function(x) ≤ upper`."""

    function: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray

    def _sides(self, x: Array, *choices: tuple[int, np.ndarray, np.ndarray]) -> list[Array]:
        return [
            sign * (self.function(x)[rows] - side[rows])
            for sign, side, rows in choices
            if rows.any()
        ]

    def equalities(self, x: Array) -> list[Array]:
        return self._sides(x, (1, self.lower, self.lower == self.upper))

    def inequalities(self, x: Array) -> list[Array]:
        differ = self.lower != self.upper
        return self._sides(
            x,
            (-1, self.lower, differ & (self.lower > -np.inf)),
            (1, self.upper, differ & (self.upper < np.inf)),
        )


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int = 1000,
    disp: bool = False,
    **unknown: Any,
) -> scipy.optimize.OptimizeResult:
    """Pass it as `method` to `scipy.optimize.minimize`, in SciPy's signs and in float64.

    A function that JAX can trace is differentiated by JAX. Any other is called back, with its `jac`
    or with finite differences; `hess` is not needed. `tol` bounds the Lagrangian's gradient. In the
    result, `status` is 0 on success and otherwise a `Status`; `maxcv` is the largest violation.

    >>> import scipy.optimize
    >>> floor = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 2}
    >>> options = {"constraints": floor, "method": ep.scipy_method}
    >>> found = scipy.optimize.minimize(lambda x: x @ x, [5, 0], **options)
    >>> print(found.x.round(6), found.success)
    [1. 1.] True
    """
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}",
            scipy.optimize.OptimizeWarning,
            stacklevel=3,
        )
    start = np.array(x0, float, ndmin=1)
    box = Box(*_bounds(bounds, start.size))
    bridge = Bridge(np.clip(start, box.lower, box.upper), box.lower, box.upper)
    with jax.enable_x64(True):
        objective = bridge.lift(*_with_args(fun, jac, args))
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        ranges = [_as_range(bridge, item) for item in listed if item is not None]
        problem = Problem(
            lambda x: jnp.squeeze(objective(x)),
            eq=lambda x: [item.equalities(x) for item in ranges],
            ineq=lambda x: [item.inequalities(x) for item in ranges],
            domain=box,
        )
        options: dict[str, Any] = {"optimality_tol": tol if tol and tol > _TIGHTEST_TOL else None}
        stopped = False
        if callback is not None:
            state, stopped = _watched(problem, init(problem, start), maxiter, callback, options)
            options["state"], maxiter = state, int(state.steps)
        result = jax.tree.map(np.array, solve(problem, start, max_steps=maxiter, **options))
    if bridge.errors:
        raise bridge.errors[0]
    message = (
        "`callback` raised `StopIteration`." if stopped else Status(int(result.status)).message
    )
    if result.status == Status.OUT_OF_STEPS and not stopped:
        message = "Out of steps; raise `maxiter`."
    if disp:
        print(message)
    success = bool(result.success) and not stopped
    return scipy.optimize.OptimizeResult(
        x=result.x,
        fun=float(result.objective),
        success=success,
        status=_STOPPED_BY_CALLBACK if stopped else 0 if success else int(result.status),
        message=message.replace("(inequalities are <= 0)", "(inequalities are >= 0)"),
        nit=int(result.steps),
        maxcv=float(result.violation),
    )


def _watched(
    problem: Problem,
    state: State,
    maxiter: int,
    callback: Callable[..., Any],
    options: dict[str, Any],
) -> tuple[State, bool]:
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    objective = jax.jit(problem.objective)  # type: ignore[arg-type]
    while state.status == Status.RUNNING and state.steps < maxiter:
        state = step(problem, state, **options)
        x = np.array(state.x)
        try:
            if wants_result:
                callback(
                    intermediate_result=scipy.optimize.OptimizeResult(x=x, fun=float(objective(x)))
                )
            else:
                callback(x)
        except StopIteration:
            return state, True
    return state, False


def _with_args(fun: Callable[..., Any], jac: Any, args: Any) -> tuple[Callable[..., Any], Any]:
    return lambda x: fun(x, *args), (lambda x: jac(x, *args)) if callable(jac) else None


def _bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = scipy.optimize.Bounds()
    if not isinstance(bounds, scipy.optimize.Bounds):
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        bounds = scipy.optimize.Bounds(*np.array(pairs, float).T)
    if np.size(bounds.lb) not in (1, size):
        raise ValueError(f"`bounds` has {np.size(bounds.lb)} entries, but `x0` has {size}.")
    lower, upper = (np.broadcast_to(side, size).astype(float) for side in (bounds.lb, bounds.ub))
    return lower, upper


def _as_range(bridge: Bridge, constraint: Any) -> _Range:
    function: Callable[[Array], Array]
    if isinstance(constraint, scipy.optimize.LinearConstraint):
        matrix = constraint.A.toarray() if scipy.sparse.issparse(constraint.A) else constraint.A
        function, sides = jnp.asarray(matrix, float).__matmul__, (constraint.lb, constraint.ub)
    elif isinstance(constraint, scipy.optimize.NonlinearConstraint):
        function, sides = (
            bridge.lift(constraint.fun, constraint.jac),
            (constraint.lb, constraint.ub),
        )
    elif (
        isinstance(constraint, dict)
        and str(constraint.get("type")).lower() in ("eq", "ineq")
        and "fun" in constraint
    ):
        function = bridge.lift(
            *_with_args(constraint["fun"], constraint.get("jac"), constraint.get("args", ()))
        )
        sides = 0, 0 if constraint["type"].lower() == "eq" else np.inf
    else:
        raise ValueError(
            "A constraint must be a `LinearConstraint`, a `NonlinearConstraint`, or a dict with "
            f"`fun` and a `type` of 'eq' or 'ineq'; got {constraint!r}."
        )
    shape = jax.eval_shape(lambda x: function(x), bridge.start).shape
    return _Range(function, *(np.broadcast_to(side, shape).astype(float) for side in sides))
