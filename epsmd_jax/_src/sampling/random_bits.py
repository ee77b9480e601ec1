"""Finds the random bits that a sampler asks for, so that better ones can take their place.

A key is known by its path from the sampler's own, so one that is used twice still gives the same
bits twice. A key that enters a loop, or anything else that is not followed here, keeps its plain
bits, and so do all that come from it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.support import PyTree

_MOVES: dict[str, Callable[..., Any]] = {
    "squeeze": lambda keys, dimensions: [keys.squeeze(dimensions)],
    "unstack": lambda keys, axis: list(np.moveaxis(keys, axis, 0)),
    "slice": lambda keys, start_indices, limit_indices, strides: [
        keys[tuple(map(slice, start_indices, limit_indices, strides or [1] * keys.ndim))]
    ],
}


class _Keys:
    """Numbers the keys. A `split` and a `fold_in` give the same child for the same index."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[int, int], int] = {}
        self._parents, self.lost = [-1], set[int]()

    def _child(self, parent: int, index: int) -> int:
        if (parent, index) not in self._numbers:
            self._numbers[parent, index] = len(self._parents)
            self._parents.append(parent)
        return self._numbers[parent, index]

    def follow(self, equation: Any, keys: np.ndarray) -> list[np.ndarray] | None:
        name, params, last = equation.primitive.name, equation.params, equation.invars[-1]
        children = np.vectorize(self._child, otypes=[int])
        if name == "random_split":
            indices = np.arange(np.prod(params["shape"], dtype=int))
            return [children(keys[..., None], indices).reshape(equation.outvars[0].aval.shape)]
        if name == "random_fold_in" and isinstance(last, core.Literal):
            return [children(keys, int(last.val))]
        return _MOVES[name](keys, **params) if name in _MOVES else None

    def is_lost(self, key: int) -> bool:
        return key >= 0 and (key in self.lost or self.is_lost(self._parents[key]))


class Sampler:
    """`sample(key)`, with a dimension for each word of random bits that can be replaced."""

    def __init__(self, sample: Callable[[Array], PyTree], key: Array, most: int) -> None:
        self._traced, self._structure = jaxprs.flat_trace(sample, key)
        self._dimensions: dict[Any, np.ndarray] = {}
        is_followed = str(key.dtype) == "key<fry>" and not any(
            map(walker.has_older_bits, self._traced.jaxpr.eqns)
        )
        words: dict[tuple[int, int, int], int] = {}
        for equation, keys in _requests(self._traced.jaxpr) if is_followed else ():
            width, output = equation.params["bit_width"], equation.outvars[0]
            each = output.aval.size // max(keys.size, 1)
            found = np.full((keys.size, each), -1)
            for row, number in enumerate(keys.flat):
                for place in range(min(each, most)):
                    if len(words) < most or (number, width, place) in words:
                        found[row, place] = words.setdefault((number, width, place), len(words))
            if width >= 32 and np.any(found >= 0):
                self._dimensions[output] = found.reshape(output.aval.shape)
        self.count = len(words) if self._dimensions else 0

    def __call__(self, key: Array, high: Array, low: Array) -> PyTree:
        """One draw. `high` and `low` hold 32 bits each for every dimension."""

        def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
            if not equation.outvars or equation.outvars[0] not in self._dimensions:
                return walker.bind(equation, inputs)
            places = self._dimensions[equation.outvars[0]]
            bits = _taken(high, places)
            if equation.params["bit_width"] == 64:
                bits = bits.astype(jnp.uint64) << 32 | _taken(low, places).astype(jnp.uint64)
            if np.all(places >= 0):
                return [bits]
            return [jnp.where(places >= 0, bits, walker.bind(equation, inputs)[0])]

        return jax.tree.unflatten(self._structure, walker.walk(self._traced, [key], rule))


def _taken(words: Array, places: np.ndarray) -> Array:
    first = max(places.flat[0], 0)
    if np.array_equal(places.ravel(), first + np.arange(places.size)):
        return words[first : first + places.size].reshape(places.shape)
    return words[np.maximum(places, 0)]


def _requests(jaxpr: Any) -> list[tuple[Any, np.ndarray]]:
    """Each request for bits from keys that are all followed, with their numbers."""
    family, known, requests = _Keys(), {jaxpr.invars[0]: np.array(0)}, []
    for equation in jaxpr.eqns:
        used = [known[v] for v in jaxprs.variables(equation.invars) if v in known]
        if used and equation.primitive.name == "random_bits":
            requests.append((equation, used[0]))
        elif used and (outputs := family.follow(equation, used[0])) is not None:
            known.update(zip(equation.outvars, map(np.asarray, outputs), strict=True))
        else:
            family.lost.update(number for keys in used for number in keys.flat)
    for output in jaxprs.variables(jaxpr.outvars):
        family.lost.update(known[output].flat if output in known else ())
    # Bits are replaced for all of a key's uses or for none, so losing one may lose its neighbours.
    while spoilt := [keys for _, keys in requests if any(map(family.is_lost, keys.flat))]:
        family.lost.update(number for keys in spoilt for number in keys.flat)
        requests = [request for request in requests if not any(request[1] is k for k in spoilt)]
    return requests
