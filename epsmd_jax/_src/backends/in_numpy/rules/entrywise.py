"""Rules for what acts on each entry by itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from epsmd_jax._src.backends.in_numpy.operation import Operation, rule
from epsmd_jax._src.backends.in_numpy.source import Shape, Value


def _quotient(a: Any, b: Any) -> Any:
    """Rounds towards zero, and has all bits set where `b` is zero."""
    return np.where(b == 0, ~a.dtype.type(0), (a - np.fmod(a, b)) // b)


def _remainder(a: Any, b: Any) -> Any:
    return np.where(b == 0, a, np.fmod(a, b))


def _complex_of(real: Any, imaginary: Any) -> Any:
    """Multiplying by `1j` would turn an infinite part into NaN."""
    pairs = np.stack(np.broadcast_arrays(real, imaginary), -1)
    return pairs.view(np.result_type(real, 1j))[..., 0]


def _shifted_right(a: Any, count: Any, kind: str) -> Any:
    """With the bits read as this `kind` of integer: "i" repeats the sign, and "u" does not."""
    a, read_as = np.asarray(a), f"{kind}{a.dtype.itemsize}"
    return (a.view(read_as) >> np.asarray(count).view(read_as)).view(a.dtype)


def _reinterpreted(value: Any, dtype: np.dtype, shape: Shape) -> np.ndarray:
    return np.ravel(value).view(dtype).reshape(shape)


_OPERATORS = {
    **{"add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"},
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "shift_left": "<<"},
}
_NEUTRAL = {"add": 0, "add_any": 0, "mul": 1, "or": 0}
_FORMULAS = {
    "neg": "-{0}",
    "not": "~{0}",
    "abs": "abs({0})",
    "square": "{0} * {0}",
    "rsqrt": "1 / np.sqrt({0})",
    "logistic": "1 / (1 + np.exp(-{0}))",
    "sign": "np.copysign(np.sign({0}), {0}).astype({0}.dtype)",
    "clamp": "np.minimum(np.maximum({1}, {0}), {2})",
    "real": "{0}.real",
    "imag": "{0}.imag",
}
_SAME_NAME = "sqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh cosh tanh floor ceil nextafter"
_INVERTED = "sin cos tan tan2 sinh cosh tanh"
_FUNCTIONS = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERTED.split()},
    "complex": _complex_of,
    "conj": np.conjugate,
    "is_finite": np.isfinite,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "erf_inv": scipy.special.erfinv,
}


@rule("stop_gradient", "copy", "random_clone", "batch_max")
def _same(op: Operation, a: Value) -> Value:
    return a


@rule("optimization_barrier")
def _all_the_same(op: Operation, *inputs: Value) -> Sequence[Value]:
    return inputs


@rule(*_OPERATORS)
def _operator(op: Operation, a: Value, b: Value) -> Value:
    neutral = 1 if op.name == "and" and a.dtype == bool else _NEUTRAL.get(op.name)
    for one, other in ((a, b), (b, a)):
        if neutral is not None and op.is_all(one, neutral):
            return op.source.view(other, op.shape)
    return op.entrywise(f"{{0}} {_OPERATORS[op.name]} {{1}}", a, b)


@rule(*_FORMULAS, *_FUNCTIONS)
def _formula(op: Operation, *inputs: Value) -> Value | None:
    if op.name == "sign" and op.dtype.kind != "f":
        return op.mapped(np.sign, *inputs)
    if op.name in _FORMULAS:
        return op.entrywise(_FORMULAS[op.name], *inputs)
    return op.mapped(_FUNCTIONS[op.name], *inputs)


@rule("max", "min")
def _extreme(op: Operation, a: Value, b: Value) -> Value:
    if a.held == b.held == ():
        beats = ">" if op.name == "max" else "<"
        return op.entrywise(f"{{0}} if {{0}} {beats} {{1}} or {{0}} != {{0}} else {{1}}", a, b)
    return op.mapped(np.maximum if op.name == "max" else np.minimum, a, b)


@rule("div")
def _div(op: Operation, a: Value, b: Value) -> Value:
    if op.dtype.kind == "f":
        return op.entrywise("{0} / {1}", a, b)
    return op.mapped(_quotient, a, b)


@rule("rem")
def _rem(op: Operation, a: Value, b: Value) -> Value:
    return op.mapped(np.fmod if op.dtype.kind == "f" else _remainder, a, b)


@rule("pow")
def _pow(op: Operation, a: Value, b: Value) -> Value:
    # For a lone exponent of one half `np.power` takes a root, which differs at −∞.
    return op.entrywise(f"np.float_power({{0}}, {{1}}).astype({op.dtype.name!r})", a, b)


@rule("integer_pow")
def _integer_pow(op: Operation, a: Value, *, y: int) -> Value:
    if y < 0:
        return op.entrywise("1 / {0}", _integer_pow(op, a, y=-y))
    if y <= 1:
        return a if y else op.filled(1)
    square = op.entrywise("{0} * {0}", _integer_pow(op, a, y=y // 2))
    return op.entrywise("{0} * {1}", square, a) if y % 2 else square


@rule("shift_right_logical", "shift_right_arithmetic")
def _shift_right(op: Operation, a: Value, b: Value) -> Value:
    kind = "u" if op.name == "shift_right_logical" else "i"
    if op.dtype.kind == kind:
        return op.entrywise("{0} >> {1}", a, b)
    return op.entrywise(f"{op.source.name(_shifted_right)}({{0}}, {{1}}, {kind!r})", a, b)


@rule("convert_element_type")
def _convert(op: Operation, a: Value) -> Value:
    return op.cast(a, op.dtype)


@rule("bitcast_convert_type")
def _bitcast(op: Operation, a: Value) -> Value:
    return op.call(_reinterpreted, a, op.dtype, op.shape)


@rule("select_n")
def _select(op: Operation, which: Value, *cases: Value) -> Value | None:
    if len(cases) != 2:
        return None
    no, yes = cases
    if no.name == yes.name or op.is_all(which, 0):
        return no
    if op.is_all(which, 1):
        return yes
    if which.held:
        return op.mapped(np.where, which, yes, no)
    held = np.broadcast_shapes(no.held, yes.held)
    no, yes = (op.full(op.source.view(case, held)) for case in cases)
    return op.source.write(
        f"{yes} if {which} else {no}", [which, no, yes], op.shape, op.dtype, held
    )
