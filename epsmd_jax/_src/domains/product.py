"""A pytree prefix of domains, as one domain."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
from jax import Array

from epsmd_jax._src.domains.base import Domain, chart_of
from epsmd_jax._src.domains.chart import Chart, join
from epsmd_jax._src.support import PyTree, checks, tree


def _is_domain(node: Any) -> bool:
    return isinstance(node, Domain)


@dataclasses.dataclass(frozen=True, eq=False)
class _Product(Domain):
    parts: PyTree

    def _pair(self, x: PyTree) -> tuple[list[tuple[Domain, PyTree]], Any]:
        """Each domain with its part of `x`, and how they nest."""
        structure: Any
        parts, structure = jax.tree.flatten(self.parts, is_leaf=_is_domain)
        try:
            pieces = structure.flatten_up_to(x)
        except ValueError as error:
            raise ValueError(
                f"`domain` must be one domain or a pytree prefix of x, but it has structure "
                f"{structure} and x has {jax.tree.structure(x)}. Use `Reals()` for a free part."
            ) from error
        return list(zip(parts, pieces, strict=True)), structure

    def _each(self, method: str, x: PyTree) -> PyTree:
        pairs, structure = self._pair(x)
        return structure.unflatten(getattr(part, method)(piece) for part, piece in pairs)

    def _chart(self, x: PyTree) -> Chart | None:
        pairs, structure = self._pair(x)
        charts = [chart for pair in pairs if (chart := chart_of(*pair)) is not None]
        return join(charts, structure) if len(charts) == len(pairs) else None

    def project(self, x: PyTree) -> PyTree:
        return self._each("project", x)

    def mirror(self, y: PyTree) -> PyTree:
        return self._each("mirror", y)

    def to_dual(self, x: PyTree) -> PyTree:
        return self._each("to_dual", x)

    def regularizer(self, x: PyTree) -> Array:
        return tree.total(self._each("regularizer", x))

    @property
    def _is_euclidean(self) -> bool:
        return all(part._is_euclidean for part in jax.tree.leaves(self.parts, _is_domain))

    @property
    def _is_separable(self) -> bool:
        return all(part._is_separable for part in jax.tree.leaves(self.parts, _is_domain))

    @property
    def _is_convex(self) -> bool:
        return all(part._is_convex for part in jax.tree.leaves(self.parts, _is_domain))

    def _first_dual(self, start: PyTree) -> PyTree:
        return self._each("_first_dual", start)

    def _retain(self, y: PyTree) -> PyTree:
        return self._each("_retain", y)

    def _requirements(self) -> Iterable[checks.Requirement]:
        for part in jax.tree.leaves(self.parts, _is_domain):
            yield from part._requirements()

    def _enter(self, x: PyTree) -> PyTree:
        return self._each("_enter", x)

    def _lift(self, x: PyTree) -> PyTree:
        return self._each("_lift", x)

    def _entropic_entries(self, x: PyTree) -> PyTree:
        return self._each("_entropic_entries", x)

    def _x_scales(self, x: PyTree) -> PyTree:
        return self._each("_x_scales", x)

    def _admissible(self, step_sizes: PyTree) -> PyTree:
        return self._each("_admissible", step_sizes)


def as_domain(domain: PyTree) -> Domain:
    if isinstance(domain, Domain):
        return domain
    parts = jax.tree.leaves(domain, _is_domain)
    if not parts or not all(map(_is_domain, parts)):
        raise TypeError(
            "`domain` must be a domain, such as `Reals()`, `Box(lower, upper)` or "
            f"`Projection(fn)`, or a pytree of them; got {domain!r}."
        )
    return _Product(domain)
