"""For each primitive, the NumPy expression that does what XLA does.

A rule names the parameters that it understands, as keywords. An equation that sets any other is
left to XLA, and so is one whose rule returns `None`.
"""

import functools
import inspect
from typing import Any

import numpy as np

from epsmd_jax._src.backends.in_numpy.operation import RULES, is_key_type
from epsmd_jax._src.backends.in_numpy.rules import arranging, combining, entrywise, indexing, keys

__all__ = [
    "RULES",
    "arranging",
    "combining",
    "entrywise",
    "has_rule",
    "indexing",
    "keys",
    "parameters_for",
]

_REAL = set(map(np.dtype, "?bhiqBHIQfd"))
_FOR_ANY = "copy stop_gradient slice squeeze unstack "
# NumPy orders complex numbers, and cuts their planes, in its own way.
_FOR_COMPLEX = f"""{_FOR_ANY}add add_any sub mul neg real imag conj complex select_n reduce_sum
    dot_general broadcast_in_dim reshape transpose concatenate stack pad"""
_FOR_KEYS = f"""{_FOR_ANY}random_wrap random_unwrap random_seed random_fold_in random_split
    random_bits random_clone"""
# These repeat the outputs' types, allow a short cut, or matter only for types that have no rule.
_IMPLIED = set(
    """shape new_sizes slice_sizes dtype new_dtype index_dtype input_dtype preferred_element_type
    weak_type bit_width impl sharding out_sharding is_stable unique_indices indices_are_sorted
    update_consts conjugate_a""".split()  # noqa: SIM905
)


@functools.cache
def _named_by(name: str) -> set[str]:
    parameters = inspect.signature(RULES[name]).parameters.values()
    return {one.name for one in parameters if one.kind == one.KEYWORD_ONLY}


def parameters_for(equation: Any) -> dict[str, Any]:
    named = _named_by(equation.primitive.name)
    return {name: value for name, value in equation.params.items() if name in named}


def has_rule(equation: Any) -> bool:
    name = equation.primitive.name

    def takes(dtype: Any) -> bool:
        if is_key_type(dtype):
            return name in _FOR_KEYS.split()
        return dtype.kind == "c" and name in _FOR_COMPLEX.split()

    dtypes = (atom.aval.dtype for atom in (*equation.invars, *equation.outvars))
    given = {key for key, value in equation.params.items() if value is not None}
    return (
        name in RULES
        and given - _IMPLIED <= _named_by(name)
        and all(dtype in _REAL or takes(dtype) for dtype in dtypes)
    )
