"""What the solver's code may know about being run in NumPy, and may tell whoever runs it."""

import contextlib
import contextvars
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

Output = TypeVar("Output")

_is_on = contextvars.ContextVar("interpreting", default=False)
_REPEATS = re.compile(r"repeats=([\d.]+)")
_IN_PYTHON = "in_python"


def is_on() -> bool:
    """Whether this trace is for NumPy. It then has no batch, and nothing in it will be fused."""
    return _is_on.get()


@contextlib.contextmanager
def set_to(value: bool) -> Iterator[None]:
    token = _is_on.set(value)
    try:
        yield
    finally:
        _is_on.reset(token)


def repeats(count: float, in_python: bool = False) -> contextlib.AbstractContextManager[Any]:
    """Says how often the body of a loop or branch that is made here usually runs.

    One that is `in_python` is never compiled whole, so that Ctrl-C is heard in it.
    """
    if not is_on():
        return contextlib.nullcontext()
    return jax.named_scope(f"repeats={count:f}" + _IN_PYTHON * in_python)


def repeats_of(equation: Any) -> tuple[float | None, bool]:
    """What `repeats` said."""
    scopes = str(equation.source_info.name_stack)
    found = _REPEATS.search(scopes)
    return (float(found[1]) if found else None), _IN_PYTHON in scopes


def as_piece(compute: Callable[[], Output]) -> Output:
    """`compute()`, as a piece that is compiled by itself if it is costly."""
    return jax.jit(lambda: compute())() if is_on() else compute()
