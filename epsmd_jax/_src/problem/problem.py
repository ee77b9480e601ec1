"""The problem as the user states it."""

import dataclasses
from typing import Any

import jax
from jax import Array

from epsmd_jax._src.domains import Reals, as_domain
from epsmd_jax._src.problem.oracles import Expectation, Minibatch, Oracle, PerRow
from epsmd_jax._src.support import PyTree, checks
from epsmd_jax._src.support.staging import Node


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(Node):
    """Minimise `objective(x)` over `x` in `domain`, subject to `eq(x) = 0` and `ineq(x) ≤ 0`.

    Each function is a plain `fn(x, *args)`, an `Expectation` or a `Minibatch`. `x` is any pytree
    of arrays.

    Attributes:
        objective: Returns a scalar.
        eq: Returns a scalar, an array or a pytree of them. A dict names its constraints.
        ineq: Likewise. Note the sign: SciPy's inequalities are `≥ 0`.
        domain: A simple convex set, or a pytree prefix of them. No function is evaluated outside.

    >>> problem = ep.Problem(lambda x: x @ x, ineq=lambda x: {"floor": 1 - x[0]})
    """

    objective: Oracle
    _: dataclasses.KW_ONLY
    eq: Oracle | None = None
    ineq: Oracle | None = None
    domain: PyTree = Reals()

    _code = ("objective", "eq", "ineq")

    def __post_init__(self) -> None:
        _check_function("objective", self.objective)
        if isinstance(self.objective, PerRow):
            raise TypeError("`PerRow` is for constraints; for the objective use `Minibatch`.")
        for name in ("eq", "ineq"):
            if getattr(self, name) is not None:
                _check_function(name, getattr(self, name))
        as_domain(self.domain)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem(objective, ...)`; got {problem!r}.")


def constraint_key(problem: Problem, key: Any) -> Array:
    """The key for work on all the data, where only an `Expectation` constraint needs the user's."""
    require_problem(problem)
    if key is None and any(isinstance(fn, Expectation) for fn in (problem.eq, problem.ineq)):
        raise ValueError("An `Expectation` constraint needs a `key`; pass `key=jax.random.key(0)`.")
    return jax.random.key(0) if key is None else checks.as_key(key)


def _check_function(name: str, function: Any) -> None:
    if callable(function) or isinstance(function, Expectation | Minibatch):
        return
    items = function if isinstance(function, list | tuple) else [function]
    if any(isinstance(item, dict) and "fun" in item for item in items):
        raise TypeError(
            f"`{name}` is in SciPy's dict form. Pass the function itself, and negate an "
            "inequality: SciPy's are >= 0 and ours are <= 0."
        )
    if name != "objective" and isinstance(function, list | tuple | dict):
        raise TypeError(
            f"`{name}` must be one function, not a {type(function).__name__} of them. Return all "
            f"the values together: `{name}=lambda x: [first(x), second(x)]`."
        )
    raise TypeError(
        f"`{name}` must be a function, an `Expectation` or a `Minibatch`; got {function!r}."
    )
