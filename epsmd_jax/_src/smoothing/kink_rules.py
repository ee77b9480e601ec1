"""For each operation with a kink: how far its arguments are from it, and its smoothed value.

A rule gets the equation, its inputs, its true outputs, and `site`, which it calls for each width.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends import walker
from epsmd_jax._src.smoothing import smooth_functions as smooth
from epsmd_jax._src.smoothing.smooth_functions import Width
from epsmd_jax._src.support import tree

_MOST_KNOTS = 256


class NewSite(Protocol):
    def __call__(self, distances: Array, jumps: Array | None = None, rows: bool = False) -> Width:
        """`jumps` are between two branches. With `rows`, each row along the last axis shares one
        width."""


def _abs(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    return [smooth.maximum(inputs[0], -inputs[0], site(inputs[0]))]


def _sign(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    one = jnp.ones_like(inputs[0])
    return [smooth.select(inputs[0], one, -one, hard[0], site(inputs[0], 2 * one))]


def _pair(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    pick = smooth.maximum if equation.primitive.name == "max" else smooth.minimum
    return [pick(inputs[0], inputs[1], site(inputs[0] - inputs[1]))]


def _clamp(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    lower, value, upper = inputs
    raised = smooth.maximum(value, lower, site(value - lower))
    return [smooth.minimum(raised, upper, site(value - upper))]


def _root(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    return [smooth.root(inputs[0], site(hard[0]))]


def _extreme(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    sign, axes = 1 if equation.primitive.name == "reduce_max" else -1, equation.params["axes"]
    rows = jnp.moveaxis(inputs[0], axes, range(-len(axes), 0)).reshape(*hard[0].shape, -1)
    return [sign * smooth.largest(sign * rows, site(rows - hard[0][..., None], rows=True))]


def _running(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    sign, axis = 1 if equation.primitive.name == "cummax" else -1, equation.params["axis"]
    rows = jnp.moveaxis(sign * inputs[0], axis, -1)
    rows = smooth.running_maximum(rows, _spread_of(rows, site), equation.params["reverse"])
    return [sign * jnp.moveaxis(rows, -1, axis)]


def _sort(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    params = equation.params
    if len(inputs) > 1:  # The other operands must keep the order of the true keys.
        return hard
    axis = params.get("dimension", params.get("axis", -1))
    rows = jnp.moveaxis(inputs[0], axis, -1)
    rows = smooth.sort(rows, _spread_of(rows, site))
    rows = rows[..., ::-1][..., : params["k"]] if "k" in params else rows
    return [jnp.moveaxis(rows, -1, axis), *hard[1:]]


def _spread_of(rows: Array, site: NewSite) -> Width:
    return site(jnp.diff(rows, axis=-1), rows=True)


def _eigh(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    return [hard[0], smooth.spectrum(hard[1], _spread_of(hard[1], site))]


def _svd(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    """Singular values are the upper half of a spectrum that is symmetric about zero."""
    values = hard[0]
    both = jnp.concatenate([-values, values[..., ::-1]], -1)
    both = smooth.spectrum(both, site(values, rows=True))
    return [both[..., ::-1][..., : values.shape[-1]], *hard[1:]]


def _interp(equation: Any, inputs: list[Array], hard: list[Array], site: NewSite) -> list[Array]:
    """The table is read through the function itself, since `vmap` may have rearranged it."""
    point, knots = inputs[0], _beside(inputs[1], inputs[0])
    if knots is None or knots.shape[-1] > _MOST_KNOTS or point.shape != hard[0].shape:
        return hard

    def value(at: Array) -> Array:
        return walker.walk(equation.params["jaxpr"], [at, *inputs[1:]], walker.bind)[0]

    span = knots[..., -1:] - knots[..., :1]
    places = jnp.concatenate([knots[..., :1] - span, knots, knots[..., -1:] + span], -1)
    values = jax.vmap(value, -1, -1)(places)
    slopes = tree.finite_or_zero(jnp.diff(values) / tree.nonzero(jnp.diff(places)))
    margins = point[..., None] - knots
    # The line through the nearest knot, whose slope changes exactly where the fillets' does.
    lines = values[..., 1:-1] + margins * jnp.where(margins > 0, slopes[..., 1:], slopes[..., :-1])
    nearest = jnp.argmin(jnp.abs(margins), -1, keepdims=True)
    is_nearest = jax.lax.broadcasted_iota(nearest.dtype, lines.shape, point.ndim) == nearest
    line = jnp.sum(jnp.where(is_nearest, lines, 0), -1)
    fillets = jnp.sum(jnp.diff(slopes) * smooth.fillet(margins, site(margins)), -1)
    # Where that line is not the true one, the table has a jump.
    round_off = 100 * tree.eps(point) * jnp.max(tree.finite_or_zero(jnp.abs(values)), -1)
    return [jnp.where(jnp.abs(line - hard[0]) <= round_off, line + fillets, hard[0])]


def _beside(knots: Array, point: Array) -> Array | None:
    """Each entry's own knots, along a last axis, if their other axes are its last or its first."""
    *batch, count = knots.shape
    for first in (point.ndim - len(batch), 0):
        if first >= 0 and list(point.shape[first : first + len(batch)]) == batch:
            axes = (*range(first, first + len(batch)), point.ndim)
            return jax.lax.broadcast_in_dim(knots.astype(point.dtype), (*point.shape, count), axes)
    return None


RULES: dict[str, Callable[[Any, list[Array], list[Array], NewSite], list[Array]]] = {
    "abs": _abs,
    "sign": _sign,
    "clamp": _clamp,
    "eigh": _eigh,
    "svd": _svd,
    "_interp": _interp,
    **dict.fromkeys(("max", "min"), _pair),
    **dict.fromkeys(("sqrt", "pow"), _root),
    **dict.fromkeys(("reduce_max", "reduce_min"), _extreme),
    **dict.fromkeys(("cummax", "cummin"), _running),
    **dict.fromkeys(("sort", "top_k"), _sort),
}
