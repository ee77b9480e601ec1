"""A jaxpr as a function from JAX's arrays to JAX's arrays, which runs in NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from epsmd_jax._src.backends import recording, walker
from epsmd_jax._src.backends.in_numpy.operation import kind_of
from epsmd_jax._src.backends.in_numpy.pieces import to_jax, to_numpy
from epsmd_jax._src.backends.in_numpy.source import Source
from epsmd_jax._src.backends.in_numpy.translation import Translation

# XLA reads an array in place only if it is aligned as XLA's own are.
_LARGEST_COPIED = 2**12


def in_numpy(program: Any, runs: float = 1) -> Callable[[list[Any], list[Any]], list[Any]]:
    """The function takes the jaxpr's inputs, and the values for its holes."""
    source, (jaxpr, _) = Source(), walker.opened(program)
    translation = Translation(source, runs)
    kinds = [kind_of(aval) for aval in (*(v.aval for v in jaxpr.invars), *recording.holes(jaxpr))]
    inputs, count = [source.variable(*kind) for kind in kinds], len(jaxpr.invars)
    dtypes = [atom.aval.dtype for atom in jaxpr.outvars]
    with np.errstate(all="ignore"):
        outputs = walker.walk(
            program, inputs[:count], recording.filling(inputs[count:], translation)
        )
        values = [translation.value(o, v.aval) for o, v in zip(outputs, jaxpr.outvars, strict=True)]
        function = source.function(inputs, translation.whole(values))
    translation.settle_pieces()

    def run(numbers: list[Any], fillings: list[Any]) -> list[Any]:
        pairs = zip([*numbers, *fillings], kinds, strict=True)
        with np.errstate(all="ignore"):
            arrays = function(*(_entered(number, dtype) for number, (_, dtype) in pairs))
        # A copy shares nothing with the caller's arrays, or the function's constants.
        return list(map(to_jax, jax.device_put(list(map(np.array, arrays))), dtypes))

    return run


def _entered(number: Any, dtype: np.dtype) -> Any:
    array = np.asarray(to_numpy(number), dtype, order="C")
    if array.size > _LARGEST_COPIED and not isinstance(number, jax.Array):
        return np.asarray(jax.device_put(array))
    return array[()]
