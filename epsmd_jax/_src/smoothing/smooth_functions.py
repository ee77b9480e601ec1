"""Smooth forms of functions with kinks, each within about `width` of its original.

They are what a log barrier makes of the inequalities behind a kink. Their curvature fades as a
power of the distance, not exponentially, so Newton's method sees a kink from afar.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support import tree

_BISECTIONS = 70
_FARTHEST = 1e9  # In widths. Beyond it no smoothing shows, and a square could overflow.


class Width(NamedTuple):
    """Attributes:
    size: How far the smoothing reaches. At zero the kink is sharp.
    slope: For a choice between branches: how fast they part, as its margin grows.
    dual_width: If given, the curvature is a primal-dual method's, whose dual is the slope at this
        many times the size (Chan, Golub and Mulet, 1999). Newton's step then does not overshoot a
        kink that has just been narrowed. Values and slopes do not change.
    keeps_value: If true, only the derivatives are smoothed.
    bandwidth: The least width of a blend, for a jump at a random place.
    """

    size: Array
    slope: Array
    dual_width: Array | None = None
    keeps_value: Array | None = None
    bandwidth: Array | None = None

    @property
    def blend(self) -> Array:
        return self.size if self.bandwidth is None else jnp.maximum(self.size, self.bandwidth)

    def by_entry(self, change: Callable[[Array], Array]) -> Self:
        """With `change` made to each field that has a number for every entry."""
        names = ("size", "slope", "bandwidth")
        return self._replace(**jax.tree.map(change, {name: getattr(self, name) for name in names}))


def _stiffening(argument: Array, square: Array, weight: Array, width: Width) -> Array | float:
    """Zero, as is its slope, with the added curvature. `square` is the distance from the kink's."""
    if width.dual_width is None:
        return 0.0
    fixed = jax.lax.stop_gradient
    added = jax.lax.rsqrt(1 + square) - jax.lax.rsqrt(width.dual_width**2 + square)
    return fixed(weight * added / (1 + square)) * (argument - fixed(argument)) ** 2 * width.size / 2


def _unless_kept(change: Array, width: Width) -> Array:
    if width.keeps_value is None:
        return change
    return change - width.keeps_value * jax.lax.stop_gradient(change)


def fillet(margin: Array, width: Width) -> Array:
    """What smoothing adds to `max(margin, 0)`: `(√(margin² + width²) − |margin|)/2`."""
    distance = jnp.where(margin > 0, margin, -margin)
    near = distance < _FARTHEST * width.size
    distance = jnp.where(near, distance, 0) / tree.nonzero(width.size)
    added = _unless_kept(width.size / (2 * (jnp.sqrt(1 + distance**2) + distance)), width)
    return jnp.where(near, added + _stiffening(distance, distance**2, distance**2 / 2, width), 0)


def maximum(a: Array, b: Array, width: Width) -> Array:
    return jnp.where((a > b) | (a != a), a, b) + fillet(a - b, width)


def minimum(a: Array, b: Array, width: Width) -> Array:
    return -maximum(-a, -b, width)


def root(square: Array, width: Width) -> Array:
    """Smooths the tip of a norm."""
    total, near = square + width.size**2, square < _FARTHEST * width.size**2
    smoothed = jnp.where(total == 0, 0, jnp.sqrt(tree.nonzero(total)))
    ratio = jnp.where(near, square, 0) / tree.nonzero(width.size**2)
    smoothed += _stiffening(ratio, ratio, near.astype(ratio.dtype) / 4, width)
    if width.keeps_value is not None:
        smoothed -= width.keeps_value * jax.lax.stop_gradient(smoothed - jnp.sqrt(square))
    return jnp.where(square < 0, jnp.nan, smoothed)


def select(margin: Array, if_positive: Array, otherwise: Array, hard: Array, width: Width) -> Array:
    """A choice of branches is a ramp of the width's `slope`, and a remainder that may jump.

    The ramp is smoothed as a maximum is. The remainder is blended, within the width alone, so that
    a branch that is not taken has no say beyond it.
    """
    jump = if_positive - otherwise
    inside = (jnp.abs(margin) < width.blend) & jnp.isfinite(jump)
    near = jnp.where(inside, margin, 0)
    depth = (1 - jnp.where(near > 0, near, -near) / tree.nonzero(width.blend)) / 2
    share = depth**3 * (10 - 15 * depth + 6 * depth**2)
    remainder = jnp.where(inside, jump, 0) - width.slope * near
    blend = jnp.where(near > 0, if_positive - share * remainder, otherwise + share * remainder)
    return jnp.where(inside, blend, hard) + width.slope * fillet(margin, width)


def largest(values: Array, width: Width) -> Array:
    """The maximum along the last axis, by a tournament."""
    while values.shape[-1] > 1:
        half = values.shape[-1] // 2
        winners = maximum(values[..., :half], values[..., half : 2 * half], width)
        values = jnp.concatenate([values[..., 2 * half :], winners], axis=-1)
    return values[..., 0]


def running_maximum(values: Array, width: Width, reverse: bool) -> Array:
    """Along the last axis. Each round doubles the stretch that an entry has seen."""
    size = values.shape[-1]
    places = jnp.arange(size, dtype=jnp.int32)

    def extend(values: Array, stretch: Array) -> tuple[Array, None]:
        partners = places + (stretch if reverse else -stretch)
        extended = maximum(values, jnp.take(values, partners, axis=-1, mode="clip"), width)
        exists = jnp.broadcast_to((partners >= 0) & (partners < size), values.shape)
        return jnp.where(exists, extended, values), None

    stretches = 2 ** jnp.arange((size - 1).bit_length(), dtype=jnp.int32)
    return jax.lax.scan(extend, values, stretches)[0]


def sort(values: Array, width: Width) -> Array:
    """Sorts along the last axis, by a bitonic network of smooth comparisons."""
    size = values.shape[-1]
    stages = range(1, (size - 1).bit_length() + 1)
    masks = [m for k in stages for m in (2**k - 1, *(2**j for j in reversed(range(k - 1))))]
    places = jnp.arange(size, dtype=jnp.int32)

    def exchange(values: Array, mask: Array) -> tuple[Array, None]:
        partners = places ^ mask
        others = jnp.take(values, partners, axis=-1, mode="clip")
        sign = jnp.broadcast_to(jnp.where(partners < places, 1, -1), values.shape).astype(
            values.dtype
        )
        exchanged = sign * maximum(sign * values, sign * others, width)
        return jnp.where(jnp.broadcast_to(partners < size, values.shape), exchanged, values), None

    return jax.lax.scan(exchange, values, jnp.array(masks, jnp.int32))[0]


def spectrum(ascending: Array, width: Width) -> Array:
    """Smooths eigenvalues. Unlike a network this is symmetric, as it must be where they cross.

    The sum of the k largest is the least value of `k·t + Σ max(λ − t, 0)` over t.
    """
    size = ascending.shape[-1]
    if size == 1:
        return ascending
    if ascending.ndim > 1:
        return jax.vmap(spectrum, (0, Width(0, 0)))(ascending, width._replace(bandwidth=None))  # type: ignore[arg-type]
    width = width._replace(size=width.size[0], keeps_value=None)
    counts = jnp.arange(1, size, dtype=ascending.dtype)

    def sums(levels: Array, values: Array) -> Array:
        excess = values[None] - levels[:, None]
        return counts * levels + jnp.sum(maximum(excess, jnp.zeros_like(excess), width), axis=1)

    def slopes(levels: Array, values: Array) -> Array:
        return jax.grad(lambda t: jnp.sum(sums(t, values)))(levels)

    fixed = jax.lax.stop_gradient(ascending)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        rising = slopes(middle, fixed) > 0
        return jnp.where(rising, bracket[0], middle), jnp.where(rising, middle, bracket[1])

    reach = size * width.size
    levels, _ = jax.lax.fori_loop(
        0, _BISECTIONS, bisect, (fixed[-2::-1] - reach, fixed[:0:-1] + reach)
    )
    # One Newton step on the levels makes their first derivative, and so the sums' second, exact.
    slope, bend = jax.jvp(lambda t: slopes(t, fixed), (levels,), (jnp.ones_like(levels),))
    steady = bend * width.size > tree.eps(bend) ** 0.75
    levels -= jnp.where(steady, (slopes(levels, ascending) - slope) / jnp.where(steady, bend, 1), 0)
    totals = jnp.concatenate(
        [jnp.zeros(1, fixed.dtype), sums(levels, ascending), jnp.sum(ascending)[None]]
    )
    return jnp.diff(totals)[::-1]
