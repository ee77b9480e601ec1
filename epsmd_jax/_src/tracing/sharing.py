"""Merges work that the objective and the constraints both do, before it is differentiated.

Both usually run the same model on the same batch. XLA merges the two forward passes, but not the
two backward ones, whose inputs differ. Merged beforehand, they share one.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.tracing import walker

# Pure operations whose parameters identify them fully.
_SHAREABLE = re.compile(
    "abs|add|broadcast_in_dim|concatenate|conv_general_dilated|convert_element_type|div|"
    "dot_general|exp|gather|integer_pow|jit|log|logistic|lt|max|min|mul|neg|reduce_max|reduce_sum|"
    "reshape|rsqrt|select_n|slice|sqrt|square|squeeze|sub|tanh|transpose"
)


def share_subexpressions(
    function: Callable[[PyTree], PyTree], x: PyTree
) -> Callable[[PyTree], PyTree]:
    """`function`, with each repeated operation on the same inputs done once."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(x)

    def shared(point: PyTree) -> PyTree:
        done: dict[Hashable, Sequence[Any]] = {}

        def once(equation: Any, inputs: list[Any]) -> Sequence[Any]:
            key = _identity(equation, inputs)
            if key is None or key not in done:
                done[key] = walker.bind(equation, inputs)
            return done[key]

        outputs = walker.walk(traced, jax.tree.leaves(point), once)
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return shared


def _identity(equation: Any, inputs: list[Any]) -> Hashable:
    """A key that is equal only for equations that compute the same thing, or `None`."""
    name = equation.primitive.name
    if not _SHAREABLE.fullmatch(name) or equation.effects:
        return None
    # The walker keeps every value alive, so that no id is used twice.
    sources = tuple(
        (atom.aval, np.asarray(value).tobytes()) if isinstance(atom, core.Literal) else id(value)
        for atom, value in zip(equation.invars, inputs, strict=True)
    )
    key = (name, sources, tuple(sorted(equation.params.items())))
    try:
        hash(key)
    except TypeError:
        return None
    return key
