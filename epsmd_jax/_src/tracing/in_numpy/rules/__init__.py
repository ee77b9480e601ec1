"""For each primitive, the NumPy expression that does what XLA does.

A rule is called with its equation's parameters as keywords. One that returns `None` leaves the
equation to XLA.
"""

from typing import Any

import numpy as np

from epsmd_jax._src.tracing.in_numpy.operation import RULES, is_key_type
from epsmd_jax._src.tracing.in_numpy.rules import arranging, combining, entrywise, indexing, keys

__all__ = ["RULES", "arranging", "combining", "entrywise", "has_rule", "indexing", "keys"]

_REAL = set(map(np.dtype, "?bhiqBHIQfd"))
_FOR_ANY = "copy stop_gradient slice squeeze unstack "
# NumPy orders complex numbers, and cuts their planes, in its own way.
_FOR_COMPLEX = (
    _FOR_ANY
    + """add add_any sub mul neg real imag conj complex select_n reduce_sum
    dot_general broadcast_in_dim reshape transpose concatenate stack pad"""
)
_FOR_KEYS = (
    _FOR_ANY
    + """random_wrap random_unwrap random_seed random_fold_in random_split
    random_bits random_clone"""
)


def has_rule(equation: Any) -> bool:
    name = equation.primitive.name

    def takes(dtype: Any) -> bool:
        if is_key_type(dtype):
            return name in _FOR_KEYS.split()
        return dtype.kind == "c" and name in _FOR_COMPLEX.split()

    dtypes = (atom.aval.dtype for atom in (*equation.invars, *equation.outvars))
    return name in RULES and all(dtype in _REAL or takes(dtype) for dtype in dtypes)
