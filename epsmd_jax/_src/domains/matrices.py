"""Sets of positive semidefinite matrices."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from epsmd_jax._src.domains.base import Domain, as_floats, uniform
from epsmd_jax._src.domains.chart import Chart, join
from epsmd_jax._src.domains.roots import root_chart
from epsmd_jax._src.domains.simplex import enter_interior, scaled_softmax
from epsmd_jax._src.domains.simplex_projection import project_on_simplex
from epsmd_jax._src.support import PyTree, Scalar, checks, tree

_OnSpectrum = Callable[[Array, Array], Array]

# With more entries in their triangles, a projection is far cheaper than a Newton system.
_MOST_ENTRIES = 2500


@dataclasses.dataclass(frozen=True)
class Semidefinite(Domain):
    """Symmetric `x ⪰ 0`, with any trace. Each leaf is a square matrix, or a stack of them.

    >>> print(ep.Semidefinite().project(jnp.diag(jnp.array([2.0, -1.0]))))
    [[2. 0.]
     [0. 0.]]
    """

    def project(self, x: PyTree) -> PyTree:
        return _on_spectra(self, _positive_part, 1.0, x)

    def _chart(self, x: PyTree) -> Chart | None:
        return _by_roots(self.project(x), None)


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrahedron(Domain):
    """Symmetric `x ⪰ 0` with `tr x = trace`. Each leaf is a square matrix, or a stack of them.

    >>> print(ep.Spectrahedron().mirror(jnp.zeros((2, 2))))
    [[0.5 0. ]
     [0.  0.5]]
    """

    trace: Scalar = 1.0

    def _requirements(self) -> Iterable[checks.Requirement]:
        yield checks.positive("trace", self.trace)

    def _on_each(self, function: _OnSpectrum, x: PyTree) -> PyTree:
        return _on_spectra(self, function, self.trace, x)

    def _chart(self, x: PyTree) -> Chart | None:
        return _by_roots(self._enter(x), self.trace)

    def project(self, x: PyTree) -> PyTree:
        return self._on_each(project_on_simplex, x)

    def mirror(self, y: PyTree) -> PyTree:
        return self._on_each(scaled_softmax, y)

    def to_dual(self, x: PyTree) -> PyTree:
        return self._on_each(_safe_log, x)

    def regularizer(self, x: PyTree) -> Array:
        spectra = jax.tree.map(lambda leaf: jnp.maximum(jnp.linalg.eigvalsh(leaf), 0), x)
        return tree.total(jax.tree.map(xlogy, spectra, spectra))

    def _enter(self, x: PyTree) -> PyTree:
        return self._on_each(enter_interior, x)

    def _x_scales(self, x: PyTree) -> PyTree:
        return uniform(x, self.trace)


def _on_spectra(domain: Domain, function: _OnSpectrum, trace: Scalar, x: PyTree) -> PyTree:
    def on_leaf(leaf: Array) -> Array:
        if leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]:
            name = type(domain).__name__
            raise ValueError(f"{name} needs square matrices; x has shape {leaf.shape}.")
        total = jnp.asarray(trace, leaf.dtype)
        return jnp.vectorize(
            lambda matrix: _map_spectrum(function, matrix, total), signature="(n,n)->(n,n)"
        )(leaf)

    return jax.tree.map(on_leaf, as_floats(x))


def _by_roots(x: PyTree, trace: Scalar | None) -> Chart | None:
    leaves, structure = jax.tree.flatten(x)
    if sum(leaf.size * (1 + 1 / leaf.shape[-1]) / 2 for leaf in leaves) > _MOST_ENTRIES:
        return None
    return join([root_chart(leaf, trace) for leaf in leaves], structure)


def _positive_part(spectrum: Array, trace: Array) -> Array:
    return jnp.where(spectrum > 0, spectrum, 0)


def _safe_log(spectrum: Array, trace: Array) -> Array:
    return jnp.log(jnp.maximum(spectrum, tree.eps(spectrum) * trace))


def _rotate(basis: Array, matrix: Array) -> Array:
    rotated = jnp.einsum("ij,jk,lk->il", basis, matrix, basis, precision="highest")
    return (rotated + rotated.T) / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_spectrum(function: _OnSpectrum, matrix: Array, trace: Array) -> Array:
    spectrum, basis = jnp.linalg.eigh(matrix)
    return _rotate(basis, jnp.diag(function(spectrum, trace)))


@_map_spectrum.defjvp
def _map_spectrum_jvp(
    function: _OnSpectrum, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The divided-difference formula, finite at repeated eigenvalues where `eigh`'s is not."""
    matrix, trace = primals
    spectrum, basis = jnp.linalg.eigh(matrix)
    change = _rotate(basis.T, tangents[0])
    image, diagonal = jax.jvp(function, (spectrum, trace), (jnp.diag(change), tangents[1]))
    slopes = jax.jacfwd(function)(spectrum, trace)
    gaps = spectrum[:, None] - spectrum[None, :]
    tied = jnp.abs(gaps) <= tree.eps(matrix) ** 0.5 * jnp.max(jnp.abs(spectrum))
    divided = (image[:, None] - image[None, :]) / jnp.where(tied, 1, gaps)
    divided = jnp.where(tied, jnp.diag(slopes)[:, None] - slopes, divided)
    return _rotate(basis, jnp.diag(image)), _rotate(basis, divided * change + jnp.diag(diagonal))
