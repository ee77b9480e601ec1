"""`scipy_method`, and its result."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from epsmd_jax._src.core.state import State
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.domains import Box
from epsmd_jax._src.interfaces.from_scipy import constraints as given
from epsmd_jax._src.interfaces.from_scipy.bridge import Bridge, Lifted, value_of
from epsmd_jax._src.interfaces.from_scipy.differences import Differences
from epsmd_jax._src.interfaces.solver import init, solve, step
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.run.result import Result

# A tighter `tol` asks for no more than the default test gives.
_TIGHTEST_TOL = 1e-8
_DEFAULT_STEPS = 1000
_STOPPED_BY_CALLBACK = 99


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
    maxiter: int | None = _DEFAULT_STEPS,
    disp: bool = False,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    **unknown: Any,
) -> scipy.optimize.OptimizeResult:
    """Pass it as `method` to `scipy.optimize.minimize`, in SciPy's signs and in float64.

    A function that traces to what it computes in NumPy is differentiated by JAX. Any other is
    called back, with its `jac` or with finite differences; `hess` is not needed. `eps` or
    `finite_diff_rel_step` sets their step, and `tol` bounds the Lagrangian's gradient. In the
    result, `status` is 0 on success and otherwise a `Status`; `maxcv` is the largest violation, and
    `multipliers` are as SLSQP's.

    >>> import scipy.optimize
    >>> floor = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 2}
    >>> options = {"constraints": floor, "method": ep.scipy_method}
    >>> found = scipy.optimize.minimize(lambda x: x @ x, [5, 0], **options)
    >>> print(found.x.round(6), found.success)
    [1. 1.] True
    """
    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    x0 = np.array(x0, float, ndmin=1)
    lower, upper = given.as_bounds(bounds, x0.size)
    box, start = Box(lower, upper), np.clip(x0, lower, upper)
    is_many = isinstance(constraints, Iterable) and not isinstance(constraints, dict | str)
    listed = constraints if is_many else [constraints]
    listed = [item for item in listed if item is not None]
    allows = given.kept_feasible(listed)
    if allows is not None and not allows(start):
        raise ValueError("`x0` is infeasible for a constraint that has `keep_feasible`.")
    is_relative = finite_diff_rel_step is not None
    spacing = finite_diff_rel_step if is_relative else eps
    differences = Differences(start, lower, upper, allows, spacing, is_relative)
    calls = itertools.count()
    function, slope = given.with_args(_counted(fun, calls), jac, args)
    options = {"optimality_tol": tol if tol and tol > _TIGHTEST_TOL else None}
    steps = _DEFAULT_STEPS if maxiter is None else int(maxiter)

    for may_trace in (True, False):
        with jax.enable_x64(True), Bridge(differences, may_trace) as bridge:
            objective = bridge.lift(function, slope, differences)
            ranges = [given.as_range(bridge, item) for item in listed]
            problem = _problem(objective, ranges, box)
            result, stopped = _run(problem, x0, steps, callback, options)
            if bridge.errors:
                raise bridge.errors[0]
            if bridge.is_faithful_near(result.x):
                gradient = np.array(value_of(Problem(jax.grad(problem.objective)), result.x))  # type: ignore[arg-type]
                break
    found = _report(result, stopped)
    found.update(jac=gradient, nfev=next(calls), njev=found.nit + 1)
    if disp:
        print(found.message)
    return found


def _counted(function: Callable[..., Any], calls: Iterator[int]) -> Callable[..., Any]:
    def counted(*args: Any) -> Any:
        next(calls)
        return function(*args)

    return counted


def _problem(objective: Lifted, ranges: list[given.Range], box: Box) -> Problem:
    # As SLSQP has it, the inequalities of a constraint that also has equalities go last.
    reordered = sorted(ranges, key=lambda item: np.any(item.lower == item.upper))
    return Problem(
        lambda x: jnp.squeeze(objective(x)),
        eq=lambda x: [item.equalities(x) for item in ranges],
        ineq=lambda x: [item.inequalities(x) for item in reordered],
        domain=box,
    )


def _run(
    problem: Problem,
    start: np.ndarray,
    steps: int,
    callback: Callable[..., Any] | None,
    options: dict[str, Any],
) -> tuple[Result, bool]:
    stopped = False
    if callback is not None:
        state, stopped = _watched(problem, init(problem, start), steps, callback, options)
        options, steps = options | {"state": state}, int(state.steps)
    return jax.tree.map(np.array, solve(problem, start, max_steps=steps, **options)), stopped


def _report(result: Result, stopped: bool) -> scipy.optimize.OptimizeResult:
    message = Status(int(result.status)).message
    if result.status == Status.OUT_OF_STEPS:
        message = "Out of steps; raise `maxiter`."
    if stopped:
        message = "`callback` raised `StopIteration`."
    success = bool(result.success) and not stopped
    equalities = [-rows for rows in jax.tree.leaves(result.eq_multipliers)]
    return scipy.optimize.OptimizeResult(
        x=result.x,
        fun=float(result.objective),
        success=success,
        status=_STOPPED_BY_CALLBACK if stopped else 0 if success else int(result.status),
        message=message.replace("(inequalities are <= 0)", "(inequalities are >= 0)"),
        nit=int(result.steps),
        maxcv=float(result.violation),
        multipliers=np.concatenate([[], *equalities, *jax.tree.leaves(result.ineq_multipliers)]),
    )


def _watched(
    problem: Problem,
    state: State,
    maxiter: int,
    callback: Callable[..., Any],
    options: dict[str, Any],
) -> tuple[State, bool]:
    parameters = inspect.signature(callback).parameters
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def so_far(x: np.ndarray) -> scipy.optimize.OptimizeResult:
        return scipy.optimize.OptimizeResult(
            x=x, fun=float(value_of(problem, x)), nit=int(state.steps)
        )

    while state.status == Status.RUNNING and state.steps < maxiter:
        state = step(problem, state, **options)
        x = np.array(state.x)
        try:
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=so_far(x))
            elif len(required) != 2:
                callback(x)
            elif callback(x, so_far(x)):  # As trust-constr calls it.
                return state, True
        except StopIteration:
            return state, True
    return state, False
