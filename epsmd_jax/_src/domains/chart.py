"""A domain as bounds and rows on a flat vector, the form in which a barrier can hold it."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.support import PyTree, tree


def _no_rows(point: Array) -> Array:
    return point[:0]


def _stay(point: Array, room: Array) -> Array:
    return point


@dataclasses.dataclass(frozen=True)
class Chart:
    """The set `{to_x(w) : lower ≤ w ≤ upper, rows(w) = 0 or ≤ 0}`.

    Attributes:
        lower, upper: The bounds; `None` if that side has none.
        typical: The length that the set suggests for each entry, or zero.
        row_is_eq: Which rows are equalities.
        retract: Makes the rows hold at a point within the bounds, each inequality with at least
            the given room.
        stretch: `to_lengths`, where `to_x` does more than rearrange.
    """

    to_x: Callable[[Array], PyTree]
    from_x: Callable[[PyTree], Array]
    typical: Array
    lower: Array | None = None
    upper: Array | None = None
    rows: Callable[[Array], Array] = _no_rows
    row_is_eq: tuple[bool, ...] = ()
    retract: Callable[[Array, Array], Array] = _stay
    stretch: Callable[[Array, Array], PyTree] | None = None

    @property
    def size(self) -> int:
        return self.typical.size

    def clip(self, point: Array) -> Array:
        return (
            point if self.lower is self.upper is None else jnp.clip(point, self.lower, self.upper)
        )

    def to_gradient(self, point: Array, gradient: Array) -> PyTree:
        """The gradient in x, from the one in w, as far as the chart shows it."""
        image, pullback = jax.vjp(self.to_x, point)

        def forward(move: Array) -> PyTree:
            return jax.jvp(self.to_x, (point,), (move,))[1]

        weights = forward(pullback(tree.ones_like(image))[0])
        return tree.finite_or_zero(tree.div(forward(gradient), weights))

    def to_lengths(self, point: Array, lengths: Array) -> PyTree:
        """How far each entry of x may go when those of w go these lengths."""
        return self.to_x(lengths) if self.stretch is None else self.stretch(point, lengths)

    def side(self, name: str) -> Array:
        """`lower` or `upper`, infinite where there is no bound."""
        bound, infinity = getattr(self, name), -np.inf if name == "lower" else np.inf
        return jnp.full_like(self.typical, infinity) if bound is None else bound


def join(charts: Sequence[Chart], structure: Any) -> Chart:
    """The chart of a product of sets, whose parts of x are the leaves of `structure`."""

    def split(vector: Array, lengths: Sequence[int]) -> list[Array]:
        return jnp.split(vector, list(itertools.accumulate(lengths))[:-1])

    def parts(point: Array) -> Any:
        return zip(charts, split(point, [chart.size for chart in charts]), strict=True)

    def from_x(x: PyTree) -> Array:
        pieces = zip(charts, structure.flatten_up_to(x), strict=True)
        return jnp.concatenate([chart.from_x(piece) for chart, piece in pieces])

    def retract(point: Array, room: Array) -> Array:
        rooms = split(room, [len(chart.row_is_eq) for chart in charts])
        pairs = zip(parts(point), rooms, strict=True)
        return jnp.concatenate([chart.retract(part, own) for (chart, part), own in pairs])

    def stretch(point: Array, lengths: Array) -> PyTree:
        pairs = zip(parts(point), parts(lengths), strict=True)
        return structure.unflatten(chart.to_lengths(at, own) for (chart, at), (_, own) in pairs)

    def side(name: str) -> Array | None:
        if all(getattr(chart, name) is None for chart in charts):
            return None
        return jnp.concatenate([chart.side(name) for chart in charts])

    return Chart(
        to_x=lambda point: structure.unflatten(chart.to_x(part) for chart, part in parts(point)),
        from_x=from_x,
        typical=jnp.concatenate([chart.typical for chart in charts]),
        lower=side("lower"),
        upper=side("upper"),
        rows=lambda point: jnp.concatenate([chart.rows(part) for chart, part in parts(point)]),
        row_is_eq=sum((chart.row_is_eq for chart in charts), ()),
        retract=retract,
        stretch=stretch,
    )
