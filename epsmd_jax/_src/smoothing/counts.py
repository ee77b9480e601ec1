"""A kernel's slopes for counts of comparisons, for steps that follow their true values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.smoothing import kinks
from epsmd_jax._src.smoothing.continuity import COMPARISONS
from epsmd_jax._src.smoothing.smooth_functions import Width
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.tangents import with_slope_of

FEWEST = 32  # Comparisons in one operation, for their spread to mean something.
_BANDWIDTH = 1.5


def bandwidth(spread: Array, count: Array | int) -> Array:
    """For `count` margins, two of which differ by `spread` on average."""
    return _BANDWIDTH * spread * count**-0.2


def _along_rows(margins: Array) -> dict[str, Any]:
    axis = int(np.argmax(margins.shape))
    return {"axis": axis, "keepdims": True, "where": jnp.isfinite(margins)}


def bandwidth_among(margins: Array) -> Array:
    """From the spread along their longest axis, which is taken to run over rows."""
    rows, margins = _along_rows(margins), tree.finite_or_zero(margins)
    spread = 2**0.5 * jnp.mean(jnp.abs(margins - jnp.mean(margins, **rows)), **rows)
    return tree.finite_or_zero(bandwidth(spread, max(margins.shape)))


class _Slopes(kinks.Smoother):
    """Changes no value, and leaves kinks alone."""

    def __init__(self) -> None:
        super().__init__((), FEWEST)
        self.has_counted = False

    def _step(self, margin: Array, sharp: Array) -> Array:
        """The kernel has long tails, so that a group with no row near it still has a slope."""
        self.has_counted, rows = True, jnp.atleast_1d(margin)
        nearest = jnp.min(jnp.abs(rows), initial=jnp.inf, **_along_rows(rows))
        # The width has a slope too, or shrinking every margin would seem to change the count.
        width = bandwidth_among(rows) / 2 + jax.lax.stop_gradient(tree.finite_or_zero(nearest))
        ratios = (tree.finite_or_zero(rows) / tree.nonzero(width)).reshape(margin.shape)
        return with_slope_of(sharp, ratios * jax.lax.rsqrt(1 + ratios**2) / 2)

    def _surrogate(self, equation: Any, exact: Any, smooth: Any) -> Any:
        chosen = super()._surrogate(equation, exact, smooth).soft
        return exact._replace(soft=with_slope_of(exact.hard, chosen), margin=None)

    def _smoothed(self, equation: Any, inputs: Any, outputs: Any, needed: Any) -> Any:
        return outputs


def has_comparisons(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether it counts comparisons, many at a time, that depend on x."""
    slopes = _Slopes()
    if jaxprs.primitives(function, x) & COMPARISONS.keys():
        jax.eval_shape(lambda z: slopes.call(function, z), x)
    return slopes.has_counted


def with_slopes(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    return lambda x: jaxprs.without_dead_code(lambda z: _Slopes().call(function, z)[1], x)


class _Flips(kinks.Smoother):
    """Each truth in a count moves towards its opposite, by the share that is its width."""

    def __init__(self, shares: list[Array] | None, rows: int) -> None:
        super().__init__(None if shares is None else [Width(share, share) for share in shares], 2)
        self._rows = rows

    def _chance(self, truth: Any, dtype: Any) -> Array:
        sharp = jnp.asarray(truth.hard, dtype)
        return sharp + (1 - 2 * sharp) * self._site(sharp).size

    def _surrogate(self, equation: Any, exact: Any, smooth: Any) -> Any:
        """A count with no comparison in it is taken for a truth in each row, or their mean."""
        if exact.is_counted:
            return super()._surrogate(equation, exact, smooth)
        sharp = jnp.broadcast_to(exact.hard, equation.outvars[0].aval.shape)
        rows = 1 if sharp.size >= self._rows else self._rows
        flipped = sharp + jnp.where(sharp > 0.5, -1, 1) * self._site(sharp).size / rows
        return exact._replace(hard=sharp, soft=flipped, margin=None)

    def _smoothed(self, equation: Any, inputs: Any, outputs: Any, needed: Any) -> Any:
        return outputs

    def _second_stage(self, equation: Any, inputs: Any) -> Any:
        return inputs


def largest_flip(function: Callable[[PyTree], Array], x: PyTree, rows: int) -> Array:
    """The most by which each output can rise, if one truth in a count over `rows` changes."""
    finder = _Flips(None, rows)
    output = jax.eval_shape(lambda z: finder.call(function, z)[0], x)
    if not finder.sites:
        return jnp.zeros(output.shape, output.dtype)
    shares = [jnp.zeros(site.shape, output.dtype) for site in finder.sites]
    _, pullback = jax.vjp(lambda moved: _Flips(moved, rows).call(function, x)[1], shares)

    def largest(row: Array) -> Array:
        (slopes,) = pullback(jax.nn.one_hot(row, output.size, dtype=output.dtype))
        return jnp.max(tree.ravel(tree.finite_or_zero(slopes))[0], initial=0)

    return jax.lax.map(largest, jnp.arange(output.size, dtype=jnp.int32))
