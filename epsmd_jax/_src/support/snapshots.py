"""Keys that tell whether a Python object is still what a compiled program was traced with."""

import contextlib
import contextvars
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_DEEPEST = 8
_BY_VALUE = (str, bytes, int, float, complex, type(None), enum.Enum, np.generic, np.dtype)
_BY_IDENTITY = (types.FunctionType, types.ModuleType, type, jax.Array)

_watched: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("watched", default=None)


@contextlib.contextmanager
def watching() -> Iterator[list[Any]]:
    """Snapshots made here do not keep their objects alive. It lists those known by identity."""
    objects: list[Any] = []
    token = _watched.set(objects)
    try:
        yield objects
    finally:
        _watched.reset(token)


class Snapshot:
    """Equal to another of the same functions and the same contents, whatever `==` would say."""

    def __init__(self, value: Any) -> None:
        watched = _watched.get()
        self._objects: list[Any] = []
        self._key = _describe(value, self._objects if watched is None else watched, _DEEPEST)
        self.value = value if watched is None else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return repr(self.value)


class _Held:
    """The identity of an object that takes no weak reference."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _describe(value: Any, objects: list[Any], depth: int) -> Any:
    if isinstance(value, _BY_VALUE):
        return type(value), value
    contents = None if isinstance(value, _BY_IDENTITY) or not depth else _contents(value)
    if isinstance(contents, list):
        return type(value), tuple(_describe(part, objects, depth - 1) for part in contents)
    if contents is not None:
        return contents
    if (
        type(value).__hash__ not in (None, object.__hash__)
        and not callable(value)
        and not isinstance(value, jax.Array)
    ):
        return type(value), value
    try:
        weakref.ref(value)
    except TypeError:
        return _Held(value)
    objects.append(value)
    return id(value)


def _contents(value: Any) -> list[Any] | Hashable | None:
    """The parts of an object, a digest of an array, or `None` if it cannot be looked into."""
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return [value.shape, *value.ravel()]
        return value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):
        return [value.to_numpy(), *map(np.asarray, value.axes)]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if type(value).__module__.partition(".")[0] in ("jax", "jaxlib", "builtins", "logging"):
        return None
    slots = [
        name
        for kind in type(value).__mro__
        for name in vars(kind).get("__slots__", ())
        if name[:2] != "__"
    ]
    attributes = getattr(value, "__dict__", {}) | {
        name: getattr(value, name, None) for name in slots
    }
    return [*attributes, *attributes.values()] if attributes else None
