"""Domains defined by a projection alone."""

import dataclasses
from collections.abc import Callable

import jax

from epsmd_jax._src.domains.base import Domain, as_floats
from epsmd_jax._src.support import PyTree, tree


@dataclasses.dataclass(frozen=True, eq=False)
class Projection(Domain):
    """The convex set onto which `fn(x)` is the Euclidean projection.

    >>> domain = ep.Projection(optax.projections.projection_non_negative)
    >>> print(domain.project(jnp.array([-1.0, 2.0])))
    [0. 2.]
    """

    fn: Callable[[PyTree], PyTree]

    _code = ("fn",)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Projection's `fn` must be a function of x; got {self.fn!r}.")

    def project(self, x: PyTree) -> PyTree:
        x = as_floats(x)
        image = self.fn(x)
        shapes = [jax.tree.map(jax.numpy.shape, point) for point in (image, x)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"Projection's `fn` returned shape {shapes[0]} for x of shape {shapes[1]}; "
                "it must return a point shaped like x."
            )
        return tree.cast_like(image, x)


@dataclasses.dataclass(frozen=True, eq=False)
class _EuclideanView(Domain):
    domain: Domain

    def project(self, x: PyTree) -> PyTree:
        return self.domain.project(x)


def euclidean(domain: Domain) -> Domain:
    """The same set, with its projection as the mirror map."""
    return domain if domain._is_euclidean else _EuclideanView(domain)
