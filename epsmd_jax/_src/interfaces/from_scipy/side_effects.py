"""Whether a function keeps numbers from its calls, as in a history or a cache."""

import functools
import gc
import types
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

_MOST_OBJECTS = 20_000
_NUMBERS = (float, np.floating, np.ndarray, jax.Array)


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, types.FunctionType):
        named = (item.__globals__.get(name) for name in item.__code__.co_names)
        return (*named, *gc.get_referents(*item.__closure__ or ()), item.__defaults__, vars(item))
    if isinstance(item, types.MethodType):
        return item.__func__, item.__self__
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, dict):
        return list(item.values())
    if isinstance(item, list | tuple | deque):
        return list(item)
    if isinstance(item, types.ModuleType | type):
        return ()
    return (getattr(item, "__dict__", None),)


def _reachable(function: Callable[..., Any]) -> dict[int, Any]:
    found: dict[int, Any] = {}
    waiting = deque([function])
    while waiting and len(found) < _MOST_OBJECTS:
        item = waiting.popleft()
        if id(item) not in found:
            found[id(item)] = item
            waiting.extend(() if isinstance(item, _NUMBERS) else _parts(item))
    return found


def watched_call(function: Callable[[np.ndarray], Any], x: np.ndarray) -> tuple[Any, bool]:
    """`function(x)`, and whether it left a new number where it can find it again."""
    before = _reachable(function)
    output = function(x.copy())
    new = (item for key, item in _reachable(function).items() if key not in before)
    return output, any(isinstance(item, _NUMBERS) for item in new)
