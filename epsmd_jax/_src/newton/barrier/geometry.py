"""The gaps that the barrier keeps open: to each bound, and then under each constraint."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.domains import Chart
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import tree


class Geometry:
    """A gap that does not exist, as under an equality or to an infinite bound, has length one and
    the multiplier zero.

    Attributes:
        is_eq: Over all constraints: the problem's, then the domain's.
        is_elastic: The problem's constraints, which the penalty prices. The domain's always hold.
        pinned: The entries whose bounds coincide.
    """

    def __init__(self, chart: Chart, layout: Layout) -> None:
        self.chart, self.num_constraints = chart, layout.size
        self.is_eq = np.append(
            np.arange(layout.size) < layout.num_eq, np.array(chart.row_is_eq, bool)
        )
        self.is_elastic = np.arange(self.is_eq.size) < layout.size
        sides = ((1, chart.lower), (-1, chart.upper))
        self._sides = [(sign, bound) for sign, bound in sides if bound is not None]
        self.num_bounds = chart.size * len(self._sides)
        self.has_gaps = bool(self._sides) or not self.is_eq.all()
        self.pinned = chart.lower == chart.upper if len(self._sides) == 2 else np.False_

    @functools.cached_property
    def exists(self) -> Array:
        bounded = (jnp.isfinite(bound) & ~self.pinned for _, bound in self._sides)
        return jnp.concatenate([*bounded, ~self.is_eq])

    @functools.cached_property
    def count(self) -> Array:
        return jnp.maximum(tree.total(self.exists.astype(self.chart.typical.dtype)), 1)

    def split(self, per_gap: Array) -> tuple[Array, Array]:
        """The bounds' part and the constraints'."""
        return per_gap[: self.num_bounds], per_gap[self.num_bounds :]

    def _by_side(self, per_gap: Array) -> list[tuple[int, Array, Array]]:
        size = self.chart.size
        return [(*side, per_gap[i * size : (i + 1) * size]) for i, side in enumerate(self._sides)]

    def gaps(self, point: Array, slacks: Array) -> Array:
        """No gap is below its bound's round-off error, so a point may lie on a nonzero bound."""
        eps = tree.eps(point)
        to_bounds = (jnp.maximum(sign * (point - b), eps * jnp.abs(b)) for sign, b in self._sides)
        return jnp.where(self.exists, jnp.concatenate([*to_bounds, slacks]), 1)

    def to_bounds(self, point: Array) -> Array:
        return jnp.concatenate([point[:0], *(sign * (point - b) for sign, b in self._sides)])

    def changes(self, move: Array, slack_move: Array) -> Array:
        moves = [*(sign * move for sign, _ in self._sides), slack_move]
        return jnp.where(self.exists, jnp.concatenate(moves), 0)

    def duals(self, bound_duals: Array, multipliers: Array) -> Array:
        return jnp.where(self.exists, jnp.concatenate([bound_duals, multipliers]), 0)

    def lengths(self, x_scales: Array, scales: Array) -> Array:
        """What counts as a wide gap."""
        return jnp.concatenate([*(x_scales for _ in self._sides), scales])

    def on_entries(self, per_gap: Array, signed: bool) -> Array:
        """For each entry, the sum over its bounds; `signed` counts an upper bound negatively."""
        terms = (sign * part if signed else part for sign, _, part in self._by_side(per_gap))
        return sum(terms, jnp.zeros_like(self.chart.typical))

    def confine(self, point: Array, least: Array) -> Array:
        """A nearby point of the domain whose gaps are about `least` or more."""
        for sign, bound, gap in self._by_side(jnp.where(self.exists, least, 0)):
            point = jnp.maximum(point, bound + gap) if sign > 0 else jnp.minimum(point, bound - gap)
        return self.chart.retract(point, self.split(least)[1][self.num_constraints :])

    def onto_bounds(self, point: Array, closing: Array) -> Array:
        """Puts the entries whose gaps are `closing` on their bounds."""
        for _, bound, closes in self._by_side(closing & self.exists):
            point = jnp.where(closes, bound, point)
        return point

    def residual(self, values: Array, slacks: Array, scales: Array) -> Array:
        """The scaled violation that the penalty prices."""
        return ((values + slacks) / scales)[: self.num_constraints]

    def tighten(self, values: Array, slacks: Array) -> Array:
        """Gives an inequality its true room as its slack, unless that nearly closes the gap."""
        return jnp.where(self.is_eq, 0, jnp.where(-values > slacks / 4, -values, slacks))
