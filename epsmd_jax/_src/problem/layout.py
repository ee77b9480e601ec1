"""The map between the user's constraint pytrees and one flat vector, equalities first."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.support import PyTree, tree


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    num_eq: int

    @classmethod
    def of(cls, eq: PyTree, ineq: PyTree) -> Self:
        leaves, structure = jax.tree.flatten((eq, ineq))
        num_eq = sum(leaf.size for leaf in jax.tree.leaves(eq))
        return cls(structure, tuple(leaf.shape for leaf in leaves), num_eq)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_eq(self) -> Array:
        return jnp.arange(self.size) < self.num_eq

    def unflatten(self, flat: Array) -> tuple[PyTree, PyTree]:
        """`(eq, ineq)`, shaped like the outputs of the user's functions."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        leaves = [
            flat[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return self.structure.unflatten(leaves)

    def clip(self, flat: Array) -> Array:
        """`(h, max(g, 0))`: the violation of values, or the admissible part of multipliers."""
        if self.num_eq == self.size:
            return flat
        return jnp.where((flat <= 0) & ~self.is_eq if self.num_eq else flat <= 0, 0, flat)

    def name(self, row: int) -> str:
        """A constraint's name in messages, as `ineq['gap'][2]`."""
        numbered = self.structure.unflatten(range(len(self.shapes)))
        for (kind, *path), number in jax.tree.leaves_with_path(numbered):
            shape = self.shapes[number]
            if row < math.prod(shape):
                index = str([int(i) for i in np.unravel_index(row, shape)]) if shape else ""
                return ("eq", "ineq")[kind.idx] + jax.tree_util.keystr(tuple(path)) + index
            row -= math.prod(shape)
        raise IndexError(row)


def is_combinatorial(layout: Layout, x: PyTree) -> bool:
    """Whether equalities pin so many variables that feasible points lie apart, as for `w² = 1`.

    The choice among them is then final, and worth many more steps at a small penalty.
    """
    return layout.num_eq > 8 and 2 * layout.num_eq > tree.size(x)


def flatten(constraints: PyTree, dtype: Any) -> Array:
    leaves = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(constraints)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)
