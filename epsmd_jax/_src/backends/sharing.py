"""Merges work that the objective and the constraints both do, before it is differentiated.

Both usually run the same model on the same batch. XLA merges the two forward passes, but not the
two backward ones, whose inputs differ. Merged beforehand, they share one.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.support.tree import PyTree


def share_subexpressions(
    function: Callable[[PyTree], PyTree], x: PyTree
) -> Callable[[PyTree], PyTree]:
    """`function`, with each repeated operation on the same inputs done once."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(x)

    def shared(point: PyTree) -> PyTree:
        done: dict[Hashable, Sequence[Any]] = {}

        def once(equation: Any, inputs: list[Any]) -> Sequence[Any]:
            key = jaxprs.identity(equation, inputs)
            if key is None or key not in done:
                done[key] = walker.bind(equation, inputs)
            return done[key]

        outputs = walker.walk(traced, jax.tree.leaves(point), once)
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return shared
