"""What a domain is."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains.chart import Chart
from epsmd_jax._src.support import PyTree, checks, tree
from epsmd_jax._src.support.staging import Node


class Domain(Node):
    """A simple convex set X with its mirror map.

    To add a set, subclass this and write `project`. The subclass is a pytree of its attributes,
    so its numbers can be traced and batched. For a geometry other than the Euclidean one, also
    write `mirror`, `to_dual` and `regularizer`.

    >>> class AtLeast(ep.Domain):
    ...     def __init__(self, floor):
    ...         self.floor = floor
    ...     def project(self, x):
    ...         return jnp.maximum(x, self.floor)
    >>> print(AtLeast(1.0).mirror(jnp.array([0.0, 2.0])))
    [1. 2.]
    """

    _overridable = ("project", "mirror", "to_dual", "regularizer")

    def project(self, x: PyTree) -> PyTree:
        """The point of X nearest to `x` in the Euclidean norm."""
        raise NotImplementedError(f"{type(self).__name__} must define `project(self, x)`.")

    def mirror(self, y: PyTree) -> PyTree:
        """The mirror image of `y`: the maximiser of `⟨y, x⟩ − h(x)` over X (equation 29)."""
        return self.project(y)

    def to_dual(self, x: PyTree) -> PyTree:
        """A dual point whose mirror image is `x`, for `x` in X."""
        return x

    def regularizer(self, x: PyTree) -> Array:
        """The strongly convex function `h` that defines the mirror map."""
        return tree.vdot(x, x) / 2

    @property
    def _is_euclidean(self) -> bool:
        return type(self).mirror is Domain.mirror

    @property
    def _is_separable(self) -> bool:
        """Whether the set bounds each entry on its own."""
        return False

    @property
    def _is_convex(self) -> bool:
        return True

    def _first_dual(self, start: PyTree) -> PyTree:
        return self.to_dual(self._enter(start))

    def _retain(self, y: PyTree) -> PyTree:
        """What the next step needs of a dual point: on a convex set, only its image."""
        return self.to_dual(self.mirror(y))

    def _requirements(self) -> Iterable[checks.Requirement]:
        return ()

    def __post_init__(self) -> None:
        checks.enforce(self._requirements())

    def _chart(self, x: PyTree) -> Chart | None:
        """The set as bounds and rows, if it has that form."""
        return None

    def _enter(self, x: PyTree) -> PyTree:
        """The start of a run: a point of X near `x` from which mirror steps can move."""
        return self.project(x)

    def _lift(self, x: PyTree) -> PyTree:
        """Lifts the exact zeros of a projected point, which an entropic domain never holds."""
        return x if self._is_euclidean else self.mirror(self.to_dual(x))

    def _entropic_entries(self, x: PyTree) -> PyTree:
        return uniform(x, not self._is_euclidean)

    def _x_scales(self, x: PyTree) -> PyTree:
        """A length that counts as a large move, for each entry of `x`."""
        if self._is_separable:
            return jax.tree.map(lambda leaf: jnp.maximum(jnp.abs(leaf), 1), x)
        return uniform(x, jnp.maximum(tree.max_abs(x), 1))

    def _admissible(self, step_sizes: PyTree) -> PyTree:
        """The largest step sizes, within those given, under which `mirror` is still the prox map.

        A set that couples its entries needs one step size for all of them.
        """
        if self._is_separable:
            return step_sizes
        return uniform(step_sizes, 1 / tree.max_abs(jax.tree.map(jnp.reciprocal, step_sizes)))


def chart_of(domain: Domain, x: PyTree) -> Chart | None:
    """The domain's chart, unless a subclass has redefined the set by its own `project`."""
    for kind in type(domain).__mro__:
        if "_chart" in vars(kind):
            return domain._chart(x)
        if "project" in vars(kind):
            break
    return None


def flat_chart(x: PyTree) -> Chart:
    """The chart of the whole space."""
    flat, unravel = tree.ravel(x)
    return Chart(unravel, lambda z: tree.ravel(z)[0], jnp.zeros_like(flat))


def uniform(like: PyTree, value: Any) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, value), like)


def spread(name: str, value: PyTree, x: PyTree) -> PyTree:
    """Broadcasts a scalar, an array or a pytree prefix to the shape and dtype of `x`."""

    def fill(item: Any, part: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(jnp.asarray(item, leaf.dtype), leaf.shape), part
        )

    try:
        if isinstance(x, Array) and isinstance(value, tuple | list):
            return fill(value, x)
        return jax.tree.map(fill, value, x)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(jnp.shape, value)}, which does not fit x of shape "
            f"{jax.tree.map(jnp.shape, x)}. Give a scalar, or a pytree shaped like x."
        ) from error


def as_floats(x: PyTree) -> PyTree:
    """Leaves as floating arrays, each keeping its precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), x)
