"""Which values in a jaxpr vary continuously with x, and which its outputs vary with in turn."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from epsmd_jax._src.backends import jaxprs, walker

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
REARRANGING = ("broadcast_in_dim", "reshape", "squeeze", "transpose")
# What a primitive does to a truth. These move it, and its margin with it.
_SELECTING = ("slice", "dynamic_slice", "gather")
MOVING = (*REARRANGING, *_SELECTING, "concatenate", "stack", "rev", "tile", "copy")
# These combine it with others. Any of the second kind can be spelt with the first.
LOGICAL = ("and", "or", "not", "reduce_and", "reduce_or")
RESPELT = ("eq", "ne", "xor", "max", "min", "reduce_max", "reduce_min")
# These count it, as a whole number with a smooth twin.
COUNTING = (*MOVING, "add", "sub", "mul", "neg", "reduce_sum", "convert_element_type")
_SCALING = ("add", "sub", "mul", "div", "neg", "convert_element_type")
_ROUNDING = ("floor", "ceil", "round")
_CONSTANT = (*_ROUNDING, "stop_gradient")


def is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def data(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """The inputs, less the last if those only say where the first is to be read."""
    return inputs[:1] if equation.primitive.name in ("gather", "dynamic_slice") else inputs


def is_equality(equation: Any) -> bool:
    """A cast to a truth is a test against zero. Either passes on a truth that had become a
    number."""
    is_test = equation.primitive.name in ("eq", "ne", "convert_element_type")
    return is_test and equation.outvars[0].aval.dtype == bool


def is_discrete(equation: Any) -> bool:
    """Whether it turns real numbers into a count, an index or a truth."""
    return equation.primitive.name in _ROUNDING or (
        any(map(is_real, equation.invars)) and not any(map(_is_inexact, equation.outvars))
    )


def among(variables: set[Any], atoms: Sequence[Any]) -> list[bool]:
    return [bool(variables.intersection(jaxprs.variables([atom]))) for atom in atoms]


def _chosen(atoms: Sequence[Any], flags: Sequence[bool]) -> set[Any]:
    return set(jaxprs.variables([atom for atom, flag in zip(atoms, flags, strict=True) if flag]))


def varying(program: Any, inputs: Sequence[bool]) -> set[Any]:
    """The variables that vary with the flagged inputs. A comparison varies if its margin does."""
    jaxpr = walker.opened(program)[0]
    found = _chosen(jaxpr.invars, inputs)
    for equation in jaxpr.eqns:
        flags = among(found, equation.invars)
        if any(flags):
            found |= _chosen(equation.outvars, _outputs_varying(equation, flags))
    return found


def _outputs_varying(equation: Any, flags: list[bool]) -> list[bool]:
    name, outputs = equation.primitive.name, equation.outvars
    if name in ("jit", "remat2", "scan"):
        body = walker.opened(equation.params["jaxpr"])[0]
        flags = varying_in_scan(equation, flags) if name == "scan" else flags
        return among(varying(body, flags), body.outvars)
    smooth = any(map(_is_inexact, _chosen(equation.invars, flags)))
    if not any(data(equation, flags)):
        return [False] * len(outputs)
    if name in COMPARISONS:
        return [smooth]
    if is_equality(equation) or (not smooth and name in (*COUNTING, *LOGICAL, *RESPELT)):
        return [True]
    if name == "select_n":
        return [True]
    passes = name == "cond" or (smooth and name not in _CONSTANT)
    return [passes and _is_inexact(output) for output in outputs]


def varying_in_scan(equation: Any, flags: list[bool]) -> list[bool]:
    """For the inputs of the body. What is carried varies if any turn makes it."""
    body = walker.opened(equation.params["jaxpr"])[0]
    fixed, carried, scanned = walker.scan_inputs(equation, flags)
    after = among(varying(body, flags), body.outvars[: len(carried)])
    grown = [*fixed, *(a or b for a, b in zip(carried, after, strict=True)), *scanned]
    return flags if grown == flags else varying_in_scan(equation, grown)


def needed(program: Any, outputs: Sequence[bool]) -> set[Any]:
    """The variables with which the flagged outputs vary continuously."""
    jaxpr = walker.opened(program)[0]
    found = _chosen(jaxpr.outvars, outputs)
    for equation in reversed(jaxpr.eqns):
        name, flags = equation.primitive.name, among(found, equation.outvars)
        if any(flags) and name == "jit" and jaxprs.name_of(equation) != jaxprs.SURROGATE:
            body = walker.opened(equation.params["jaxpr"])[0]
            found |= _chosen(equation.invars, among(needed(body, flags), body.invars))
        elif any(flags) and name in COUNTING:
            found.update(jaxprs.variables(data(equation, equation.invars)))
        elif any(flags) and name not in _CONSTANT:
            found.update(filter(_is_inexact, jaxprs.variables(equation.invars)))
    return found


def gates(program: Any, varies: set[Any]) -> set[Any]:
    """The truths, as numbers, that only switch a value that varies, as in `(r > 0) * 2 * r`; and
    what is made of one such truth on the way."""
    jaxpr = walker.opened(program)[0]
    roots: dict[Any, Any] = {}
    counted = set()
    for equation in jaxpr.eqns:
        name, used = equation.primitive.name, varies & set(jaxprs.variables(equation.invars))
        own = {roots[v] for v in used if v in roots}
        if name == "convert_element_type" and equation.invars[0].aval.dtype == bool:
            roots[equation.outvars[0]] = equation.outvars[0]
        elif own and len(used) == 1 and name in _SCALING:
            roots[equation.outvars[0]] = own.pop()
        elif name != "mul" or used <= roots.keys():
            counted |= own
    counted |= {roots[v] for v in jaxprs.variables(jaxpr.outvars) if v in roots}
    return {v for v, root in roots.items() if root not in counted}
