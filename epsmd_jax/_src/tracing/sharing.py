"""Merges work that the objective and the constraints both do, before it is differentiated.

Both usually run the same model on the same batch. XLA merges the two forward passes, but not the
two backward ones, whose inputs differ. Merged beforehand, they share one.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from epsmd_jax._src.support.tree import PyTree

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
    jaxpr = traced.jaxpr
    first_outputs: dict[Any, Any] = {}
    aliases: dict[Any, Any] = {}
    equations = []

    def resolve(atom: Any) -> Any:
        return atom if isinstance(atom, core.Literal) else aliases.get(atom, atom)

    for equation in jaxpr.eqns:
        equation = equation.replace(invars=[resolve(atom) for atom in equation.invars])
        key = _identity(equation)
        if key is not None and key in first_outputs:
            aliases.update(zip(equation.outvars, first_outputs[key], strict=True))
        else:
            first_outputs[key] = equation.outvars
            equations.append(equation)
    merged = jaxpr.replace(eqns=equations, outvars=[resolve(atom) for atom in jaxpr.outvars])

    def shared(point: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(merged, traced.consts, *jax.tree.leaves(point))
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return shared


def _identity(equation: Any) -> Any:
    """A key that is equal only for equations that compute the same thing, or `None`."""
    name, params = equation.primitive.name, equation.params
    dropped = any(isinstance(output, core.DropVar) for output in equation.outvars)
    if not _SHAREABLE.fullmatch(name) or equation.effects or dropped:
        return None
    inputs = tuple(
        (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, core.Literal) else atom
        for atom in equation.invars
    )
    key = (name, inputs, tuple(sorted(params.items())))
    try:
        hash(key)
    except TypeError:
        return None
    return key
