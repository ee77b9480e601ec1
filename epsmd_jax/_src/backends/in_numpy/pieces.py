"""Which equations are worth compiling by themselves, and how NumPy code calls them.

Only shapes and structure decide, so that a call always repeats exactly. Times are in microseconds,
and need be right only to a factor of two or three.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.backends.fingerprint import operation
from epsmd_jax._src.backends.in_numpy.operation import is_key_type
from epsmd_jax._src.backends.in_numpy.rules import has_rule
from epsmd_jax._src.backends.in_xla.compiling import outermost_jit
from epsmd_jax._src.backends.in_xla.rewriting import rewritten
from epsmd_jax._src.support import hints
from epsmd_jax._src.support.staging import is_key

_CALL, _ENTRY, _CALL_TO_XLA = 0.6, 5e-4, 40.0
_PRICE, _PRICE_OF_AN_EQUATION = 30_000.0, 900.0
# A piece must repay its compiling within this many solves.
_SOLVES = 20
_UNKNOWN_TURNS = 100
_FREE = {"stop_gradient", "batch_max", "copy"}
_FREE |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"}
# Passes over the entries, where one would not do.
_PASSES = {"gather": 4, "scatter-add": 8, "select_n": 3, "pow": 10, "sort": 40}
_CIPHERS = {"random_bits", "random_split", "random_fold_in"}
_PASSES_OF_A_CIPHER = 100


class _Cost(NamedTuple):
    """Attributes:
    waste: The time that compiling it whole would save: at its runs, and in compiling its parts.
    price: The time that would take.
    """

    waste: float
    price: float


class Planner:
    def __init__(self) -> None:
        self._costs: dict[tuple[Any, float], _Cost] = {}

    def is_worth_compiling(self, equation: Any, runs: float) -> bool:
        """For an equation with a body, which runs so many times in a solve."""
        waste, price = self._cost(equation, runs)
        return waste > _PRICE + price

    def _cost(self, equation: Any, runs: float) -> _Cost:
        name = equation.primitive.name
        if is_whole_run(equation) or hints.host_version(equation):
            return _Cost(0, math.inf)
        bodies = list(core.jaxprs_in_params(equation.params))
        if (called := walker.callee(equation, equation.invars)) is not None:
            bodies = [walker.opened(called[0])[0]]
        elif name not in ("while", "scan", "cond"):
            return _simple_cost(equation, runs)
        costs = [self._body_cost(body, runs * turns_of(equation)) for body in bodies]
        waste, price = (sum(column) for column in zip(*costs, strict=True))
        price = math.inf if name == "while" and hints.repeats_of(equation)[1] else price
        return _Cost(waste - _SOLVES * runs * _CALL_TO_XLA, price)

    def _body_cost(self, jaxpr: Any, runs: float) -> _Cost:
        if (jaxpr, runs) not in self._costs:
            waste = price = 0.0
            for equation in jaxpr.eqns:
                cost = self._cost(equation, runs)
                if has_body(equation):
                    waste += _SOLVES * runs * _CALL_TO_XLA + min(cost.waste, _PRICE + cost.price)
                else:
                    waste += cost.waste
                price += cost.price
            self._costs[jaxpr, runs] = _Cost(waste, price)
        return self._costs[jaxpr, runs]


def is_whole_run(equation: Any) -> bool:
    return equation.primitive.name == jaxprs.WHOLE_RUN


def has_body(equation: Any) -> bool:
    return equation.primitive.name in ("while", "scan", "cond") or bool(
        walker.callee(equation, equation.invars)
    )


def turns_of(equation: Any) -> float:
    """How often its body runs."""
    name = equation.primitive.name
    if name not in ("while", "cond"):
        return equation.params["length"] if name == "scan" else 1
    return hints.repeats_of(equation)[0] or (_UNKNOWN_TURNS if name == "while" else 1)


def _simple_cost(equation: Any, runs: float) -> _Cost:
    name = equation.primitive.name
    if name == "pure_callback":  # It is quicker from NumPy, and on one core XLA's can hang.
        return _Cost(0, math.inf)
    if name in _FREE:
        return _Cost(0, 0)
    if not has_rule(equation):
        return _Cost(_PRICE + _SOLVES * runs * _CALL_TO_XLA, _PRICE_OF_AN_EQUATION)
    # A product is as quick in NumPy, and a slice does not read all of its operand.
    counted = equation.invars[:1] if name.startswith("reduce") else equation.outvars[:1]
    size = math.prod(counted[0].aval.shape)
    time = _CALL + _PASSES.get(name, 1) * _ENTRY * size if size > 1 else _CALL / 6
    if name in _CIPHERS:
        return _Cost(_SOLVES * runs * time * _PASSES_OF_A_CIPHER, _PRICE)
    return _Cost(_SOLVES * runs * time, _PRICE_OF_AN_EQUATION)


def to_numpy(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def to_jax(array: Any, dtype: Any) -> Any:
    if dtype == jax.dtypes.float0:
        return np.zeros(array.shape, dtype)
    return jax.random.wrap_key_data(array, dtype=dtype) if is_key_type(dtype) else array


class Piece:
    """An equation that XLA runs. It is compiled at its first call, for the `wanted` outputs."""

    def __init__(self, equation: Any, constants: list[Any], compiled: dict[Hashable, Any]) -> None:
        self._equation, self._constants, self._compiled = equation, constants, compiled
        self.wanted: tuple[bool, ...] = ()

    @functools.cached_property
    def _run(self) -> Callable[..., list[Any]]:
        equation, constants, wanted = self._equation, self._constants, self.wanted

        def piece(*arrays: Any) -> list[Any]:
            given = iter(arrays)
            inputs = [
                to_jax(next(given) if constant is None else constant, atom.aval.dtype)
                for constant, atom in zip(constants, equation.invars, strict=True)
            ]
            with jax.numpy_dtype_promotion("standard"):
                alone = jax.make_jaxpr(lambda: walker.bind(equation, inputs))()
                outputs = zip(walker.walk(rewritten(alone), (), walker.bind), wanted, strict=True)
            return [
                None if not needed else jax.random.key_data(a) if is_key(a) else a
                for a, needed in outputs
            ]

        kinds = tuple(atom.aval for atom in equation.invars)
        fixed = tuple(c if c is None else c.tobytes() for c in constants)
        key = operation(equation, with_rules=False), kinds, fixed, wanted
        return self._compiled.setdefault(key, outermost_jit(piece, is_piece=True))

    def __call__(self, *arrays: Any) -> list[Any]:
        return [a if a is None else np.asarray(a)[()] for a in self._run(*arrays)]
