"""Constraints with a value for each row of the data, seen a few rows at a time."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.problem import layout
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.oracles import take_rows
from epsmd_jax._src.support import PyTree

_SIDES = ("eq", "ineq")


def on_subset(model: Model, rows: Array | None) -> Model:
    """The model in which each `PerRow` is a plain constraint on these rows; `None` is all."""

    def plain(function: Any) -> Any:
        return lambda x, *_: function(
            x, *model.leading, *(model.args if rows is None else take_rows(model.args, rows))
        )

    return model.with_functions({name: plain(oracle.fn) for name, oracle in model.per_row.items()})


@dataclasses.dataclass(frozen=True)
class Table:
    """Moves between a flat vector over all constraints and a table with a line for each row."""

    model: Model

    def _parts(self, shaped: layout.Layout, flat: Array) -> list[Array]:
        trees = dict(zip(_SIDES, shaped.unflatten(flat), strict=True))
        return jax.tree.leaves([trees[name] for name in _SIDES if name in self.model.per_row])

    def of(self, shaped: layout.Layout, flat: Array) -> Array:
        return jnp.concatenate(
            [leaf.reshape(len(leaf), -1) for leaf in self._parts(shaped, flat)], axis=1
        )

    def on(self, x: PyTree, sample: Any) -> Array:
        """The table of the sample's rows."""
        leaves = jax.tree.leaves(
            [self.model.call(name, x, sample) for name in _SIDES if name in self.model.per_row]
        )
        return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1).astype(
            self.model.dtype
        )

    @property
    def is_eq(self) -> np.ndarray:
        """For each column."""
        shaped, count = self.model.layout, self.model.num_rows
        widths = {"eq": shaped.num_eq // count, "ineq": (shaped.size - shaped.num_eq) // count}
        return np.concatenate(
            [np.full(widths[name], name == "eq") for name in _SIDES if name in self.model.per_row]
        )

    def severity(self, table: Array) -> Array:
        """For each row its worst value, which is positive if it is violated."""
        values = jnp.where(self.is_eq[None], jnp.abs(table), table)
        return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, values), axis=1)

    def merged(self, table: Array, shaped: layout.Layout, rest: Array) -> Array:
        """A vector over all constraints: the per-row ones from `table`, the others from `rest`."""
        whole, trees, start = self.model.layout, list(shaped.unflatten(rest)), 0
        templates = jax.eval_shape(whole.unflatten, jax.ShapeDtypeStruct((whole.size,), rest.dtype))
        for side, name in enumerate(_SIDES):
            if name in self.model.per_row:
                trees[side] = []
                for leaf in jax.tree.leaves(templates[side]):
                    width = leaf.size // len(table)
                    trees[side].append(table[:, start : start + width])
                    start += width
        return layout.flatten(trees, rest.dtype)

    def tolerances(self, shaped: layout.Layout, tolerance: Array) -> Array:
        """Every row gets the widest tolerance that the subset has in its column."""
        widest = jnp.max(self.of(shaped, tolerance), axis=0)
        return self.merged(
            jnp.broadcast_to(widest, (self.model.num_rows, widest.size)), shaped, tolerance
        )


def worst_rows(priority: Array, count: int) -> Array:
    # XLA has a quick selection only in float32.
    return jax.lax.top_k(priority.astype(jnp.float32), count)[1].astype(jnp.int32)
