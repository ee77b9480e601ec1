"""Keys that are equal only for jaxprs that compute the same thing, with the same derivative."""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from epsmd_jax._src.backends import walker
from epsmd_jax._src.support.staging import as_hashable, is_key, is_traced

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_DEEPEST_CLOSURE = 8

# JAX keeps the jaxprs of jitted functions, so most come back as the same objects.
_known: dict[bool, weakref.WeakKeyDictionary[Any, Hashable]] = {
    with_rules: weakref.WeakKeyDictionary() for with_rules in (False, True)
}


def digest(array: Any) -> Hashable:
    """Stands for an array's contents. A tracer's are unknown, and so equal to no others."""
    if is_traced(array):
        return object()
    array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    data = array.tobytes()
    return array.shape, array.dtype, hashlib.sha256(data).digest() if array.ndim else data


def fingerprint(program: Any, with_rules: bool = True) -> Hashable:
    """`with_rules` covers custom derivatives too, which may close over numbers of their own."""
    known = _known[with_rules]
    if program not in known:
        jaxpr, constants = walker.opened(program)
        known[program] = _structure(jaxpr, with_rules), *map(digest, constants)
    return known[program]


def _structure(jaxpr: Any, with_rules: bool) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    parts: list[Hashable] = [tuple(variable.aval for variable in inputs)]

    def sources(atoms: list[Any], numbers: list[Any]) -> Hashable:
        return tuple(
            (atom.aval, digest(number)) if isinstance(atom, core.Literal) else number
            for atom, number in zip(atoms, numbers, strict=True)
        )

    def number(equation: Any, numbers: list[Any]) -> list[Any]:
        parts.append((operation(equation, with_rules), sources(equation.invars, numbers)))
        return [(len(parts), place) for place in range(len(equation.outvars))]

    places, fixed = range(len(inputs)), len(jaxpr.constvars)
    outputs = walker.walk(jaxpr, places[fixed:], number, places[:fixed])
    return *parts, sources(jaxpr.outvars, outputs)


def operation(equation: Any, with_rules: bool = True) -> Hashable:
    """What an equation does to its inputs."""
    params = equation.params
    if equation.primitive.name in _CUSTOM_RULES:
        body = fingerprint(params["call_jaxpr"], with_rules)
        return equation.primitive, body, with_rules and _derivative(equation)
    own = ((name, _param(value, with_rules)) for name, value in params.items())
    return equation.primitive, walker.has_older_bits(equation), *own


def _derivative(equation: Any) -> Hashable:
    def pull_back(*inputs: Any) -> Any:
        outputs, pullback = jax.vjp(lambda *own: walker.bind(equation, own), *inputs)
        return pullback(outputs)

    try:
        with jax.default_matmul_precision("highest"):  # Whoever asks, the key is the same.
            traced = jax.make_jaxpr(pull_back)(*(atom.aval for atom in equation.invars))
    except Exception as error:  # The solver meets it too, if it needs this derivative.
        return type(error).__name__
    return fingerprint(traced, with_rules=False)


def _param(value: Any, with_rules: bool) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return fingerprint(value, with_rules)
    if isinstance(value, tuple | list):
        return tuple(_param(item, with_rules) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return digest(value)
    return _Callback(value) if callable(value) else as_hashable(value)


class _Callback:
    """Its closure is read at each comparison, since a variable may have been rebound since."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __hash__(self) -> int:
        return hash(type(self._function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and (
            _callback(self._function, _DEEPEST_CLOSURE)
            == _callback(other._function, _DEEPEST_CLOSURE)
        )


def _callback(value: Any, depth: int) -> Hashable:
    """Each trace may make a callback anew. The same code over the same objects does the same."""
    parts: list[Any]
    if isinstance(value, types.FunctionType) and depth:
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        if value.__globals__.get("__name__", "").startswith("jax."):  # Its containers are private.
            cells = [tuple(cell.items()) if isinstance(cell, dict) else cell for cell in cells]
        defaults = value.__defaults__, value.__kwdefaults__
        parts = [value.__code__, value.__globals__, *defaults, *cells]
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.items()]
    elif isinstance(value, tuple):
        parts = list(value)
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        return type(value).__name__, as_hashable(value)
    return type(value), *(_callback(part, max(depth - 1, 0)) for part in parts)
