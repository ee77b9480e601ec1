"""The simplex, with the entropy or the Euclidean mirror map."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from epsmd_jax._src.domains.base import Domain, as_floats, flat_chart, uniform
from epsmd_jax._src.domains.chart import Chart
from epsmd_jax._src.domains.simplex_projection import below_peak, project_on_simplex
from epsmd_jax._src.support import PyTree, Scalar, checks, tree

_START_SHARE = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Simplex(Domain):
    """`x ≥ 0` and `Σx = total`.

    With `axis=None` the sum runs over every entry of the pytree. With an axis, each slice along it
    of each leaf is a simplex. `geometry="entropy"` gives exponentiated-gradient steps, which keep
    every entry positive; `"euclidean"` gives projected steps, which reach exact zeros.

    >>> print(ep.Simplex().mirror(jnp.zeros(4)))
    [0.25 0.25 0.25 0.25]
    """

    total: Scalar = 1.0
    _: dataclasses.KW_ONLY
    axis: int | None = None
    geometry: Literal["entropy", "euclidean"] = "entropy"

    _static = ("axis",)

    def __post_init__(self) -> None:
        if self.geometry not in ("entropy", "euclidean"):
            raise ValueError(f"`geometry` must be 'entropy' or 'euclidean'; got {self.geometry!r}.")
        super().__post_init__()

    def _requirements(self) -> Iterable[checks.Requirement]:
        yield checks.positive("total", self.total)

    @property
    def _is_euclidean(self) -> bool:
        return self.geometry == "euclidean"

    def _simplices(self, x: PyTree) -> list[tuple[Array, Array]]:
        """Arrays of entries, with each simplex along the last axis, and their totals."""
        if self.axis is None:
            flat, _ = tree.ravel(x)
            return [(flat, jnp.asarray(self.total, flat.dtype))]
        stacks = [jnp.moveaxis(leaf, self.axis, -1) for leaf in jax.tree.leaves(x)]
        totals = (jnp.full(rows.shape[:-1], self.total, rows.dtype)[..., None] for rows in stacks)
        return list(zip(stacks, totals, strict=True))

    def _on_each(self, function: Callable[[Array, Array], Array], x: PyTree) -> PyTree:
        """Applies `function(entries, total)` to every simplex."""
        x = as_floats(x)
        images = [function(*simplices) for simplices in self._simplices(x)]
        if self.axis is None:
            return tree.ravel(x)[1](*images)
        leaves = [jnp.moveaxis(a, -1, self.axis) for a in images]
        return jax.tree.unflatten(jax.tree.structure(x), leaves)

    def _chart(self, x: PyTree) -> Chart:
        whole = flat_chart(x)

        def rows(point: Array) -> Array:
            pairs = self._simplices(whole.to_x(point))
            return jnp.concatenate([jnp.ravel(_sum(part) - total) for part, total in pairs])

        def on_flat(function: Callable[[Array, Array], Array], point: Array) -> Array:
            return whole.from_x(self._on_each(function, whole.to_x(point)))

        return dataclasses.replace(
            whole,
            typical=on_flat(lambda part, total: part + total / part.shape[-1], whole.typical),
            lower=whole.typical,
            rows=rows,
            row_is_eq=(True,) * sum(part.size // part.shape[-1] for part, _ in self._simplices(x)),
            retract=lambda point, _: on_flat(rescaled, point),
        )

    def project(self, x: PyTree) -> PyTree:
        return self._on_each(project_on_simplex, x)

    def mirror(self, y: PyTree) -> PyTree:
        return self._on_each(project_on_simplex if self._is_euclidean else scaled_softmax, y)

    def to_dual(self, x: PyTree) -> PyTree:
        if self._is_euclidean:
            return x
        return jax.tree.map(jnp.log, self._lift(as_floats(x)))

    def _lift(self, x: PyTree) -> PyTree:
        if self._is_euclidean:
            return x
        return jax.tree.map(lambda leaf: jnp.maximum(leaf, _floor(leaf)), x)

    def regularizer(self, x: PyTree) -> Array:
        if self._is_euclidean:
            return super().regularizer(x)
        return tree.total(jax.tree.map(xlogy, x, x))

    def _enter(self, x: PyTree) -> PyTree:
        return self._on_each(project_on_simplex if self._is_euclidean else enter_interior, x)

    def _x_scales(self, x: PyTree) -> PyTree:
        return uniform(x, jnp.max(jnp.asarray(self.total)))


def _floor(like: Array) -> float:
    """The least weight: its logarithm, reciprocal and square are all finite."""
    return tree.tiny(like) ** 0.45


def _sum(x: Array) -> Array:
    return jnp.sum(x, -1)[..., None]


def rescaled(weights: Array, total: Array) -> Array:
    return weights * (total / tree.nonzero(_sum(weights)))


def scaled_softmax(y: Array, total: Array) -> Array:
    return jnp.maximum(rescaled(jnp.exp(below_peak(y)), total), _floor(y))


def enter_interior(x: Array, total: Array) -> Array:
    """Projects, then lifts a point off the boundary, which entropic steps cannot leave."""
    round_off = 100 * tree.eps(x) * total
    inside = jnp.all(x > 0, axis=-1, keepdims=True) & (jnp.abs(_sum(x) - total) <= round_off)
    nearest = project_on_simplex(x, total)
    share = jnp.where(jnp.any(nearest <= 0, axis=-1, keepdims=True), _START_SHARE, 0.0)
    return jnp.where(inside, x, nearest + share * (total / x.shape[-1] - nearest))
