"""Facts about a computation that a back end may use, and that never change its result."""

import contextlib
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable[..., Any])

_REPEATS = re.compile(r"repeats=([\d.]+)")
_LONG = "_long"
_HOST_VERSIONS: dict[str, Callable[..., Any]] = {}


def repeats(count: float, is_long: bool = False) -> contextlib.AbstractContextManager[Any]:
    """Says how often the body of a loop or branch that is made here usually runs.

    A user may want to interrupt one that `is_long`.
    """
    return jax.named_scope(f"repeats={count:f}" + _LONG * is_long)


def repeats_of(equation: Any) -> tuple[float | None, bool]:
    """What `repeats` said."""
    scopes = str(equation.source_info.name_stack)
    found = _REPEATS.search(scopes)
    return (float(found[1]) if found else None), bool(found) and f"{_LONG}/" in f"{scopes}/"


def as_piece(compute: Callable[[], Output]) -> Output:
    """`compute()`, as a piece that may be worth compiling by itself."""
    return jax.jit(lambda: compute())()


def with_host_version(on_host: Callable[..., Any]) -> Callable[[Function], Function]:
    """For a function with one output, which `on_host` computes sooner from NumPy's arrays."""

    def decorate(function: Function) -> Any:
        function.__name__ = f"epsmd_jax{function.__name__}"
        _HOST_VERSIONS[function.__name__] = on_host
        return jax.jit(function)

    return decorate


def host_version(equation: Any) -> Callable[..., Any] | None:
    is_call = equation.primitive.name == "jit"
    return _HOST_VERSIONS.get(equation.params["name"]) if is_call else None
