"""A kernel's slopes for counts of comparisons, for steps that follow their true values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.tracing import jaxprs, kinks
from epsmd_jax._src.tracing.continuity import COMPARISONS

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


class _Slopes(kinks.Rounder):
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
        blend = ratios * jax.lax.rsqrt(1 + ratios**2) / 2
        return sharp + (blend - jax.lax.stop_gradient(blend))

    def _surrogate(self, equation: Any, exact: Any, smooth: Any) -> Any:
        chosen = super()._surrogate(equation, exact, smooth).soft
        value = jax.lax.stop_gradient(exact.hard) + (chosen - jax.lax.stop_gradient(chosen))
        return exact._replace(soft=value, margin=None)

    def _rounded(self, equation: Any, inputs: Any, outputs: Any, needed: Any) -> Any:
        return outputs


def has_comparisons(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether it counts comparisons, many at a time, that depend on x."""
    slopes = _Slopes()
    if jaxprs.primitives(function, x) & COMPARISONS.keys():
        jax.eval_shape(lambda z: slopes.call(function, z), x)
    return slopes.has_counted


def with_slopes(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    return lambda x: jaxprs.without_dead_code(lambda z: _Slopes().call(function, z)[1], x)
