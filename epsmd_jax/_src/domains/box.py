"""Sets that bound each entry on its own."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.domains.base import Domain, as_floats, flat_chart, spread
from epsmd_jax._src.domains.chart import Chart
from epsmd_jax._src.support import PyTree, checks, tree
from epsmd_jax._src.support.staging import is_traced


@dataclasses.dataclass(frozen=True)
class Reals(Domain):
    """The whole space. Its mirror map is the identity, so a mirror step is a gradient step."""

    def project(self, x: PyTree) -> PyTree:
        return x

    def _chart(self, x: PyTree) -> Chart:
        return flat_chart(x)

    @property
    def _is_separable(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True, eq=False)
class Box(Domain):
    """`lower ≤ x ≤ upper`, entry by entry.

    Each bound is a scalar, an array, or a pytree prefix of `x`. Use `±inf` or `None` for no bound.

    >>> print(ep.Box(0.0, 1.0).project(jnp.array([2.0, -1.0, 0.5])))
    [1.  0.  0.5]
    """

    lower: PyTree
    upper: PyTree

    def __post_init__(self) -> None:
        vars(self).update(
            lower=_fill_none(self.lower, -np.inf), upper=_fill_none(self.upper, np.inf)
        )
        super().__post_init__()

    def _requirements(self) -> Iterable[checks.Requirement]:
        message = "Box needs `lower` <= `upper` everywhere, and no NaN; check their order"
        yield checks.Requirement((self.lower, self.upper), _ordered, message)

    def _bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return spread("lower", self.lower, x), spread("upper", self.upper, x)

    def project(self, x: PyTree) -> PyTree:
        x = as_floats(x)
        return jax.tree.map(_clip, x, *self._bounds(x))

    def _chart(self, x: PyTree) -> Chart:
        lower, upper = (tree.ravel(bound)[0] for bound in self._bounds(x))
        return dataclasses.replace(flat_chart(x), lower=lower, upper=upper)

    def _x_scales(self, x: PyTree) -> PyTree:
        def within(size: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(upper > lower, jnp.minimum(size, upper - lower), size)

        return jax.tree.map(within, super()._x_scales(x), *self._bounds(x))

    @property
    def _is_separable(self) -> bool:
        return True


def _clip(x: Array, lower: Array, upper: Array) -> Array:
    # `jnp.clip` has slope one half on a bound; Newton steps need 0 or 1.
    return jnp.where((x < lower) | (lower == upper), lower, jnp.where(x > upper, upper, x))


def _fill_none(bound: PyTree, infinity: float) -> PyTree:
    return checks.lists_to_arrays(
        jax.tree.map(lambda b: infinity if b is None else b, bound, is_leaf=lambda b: b is None)
    )


def _ordered(bounds: tuple[PyTree, PyTree]) -> Any:
    """Compares two bounds, either of which may be a pytree prefix of the other."""
    lower, upper = bounds
    numpy: Any = jnp if is_traced(bounds) else np
    is_leaf = [jax.tree_util.all_leaves([bound]) for bound in bounds]
    if any(is_leaf) and numpy.ndim(bounds[is_leaf.index(True)]) > 0:
        lower, upper = (numpy.asarray(b) if isinstance(b, tuple) else b for b in bounds)
    ordered = True
    for low_path, low in jax.tree.leaves_with_path(lower):
        for high_path, high in jax.tree.leaves_with_path(upper):
            if all(a == b for a, b in zip(low_path, high_path, strict=False)):
                try:
                    wide_low, wide_high = numpy.broadcast_arrays(low, high)
                except ValueError as error:
                    raise ValueError("Box's `lower` and `upper` differ in shape.") from error
                ordered &= numpy.all(
                    (wide_low <= wide_high) & (wide_low < np.inf) & (wide_high > -np.inf)
                )
    return ordered
