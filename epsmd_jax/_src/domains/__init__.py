"""Simple convex sets and their mirror maps."""

from epsmd_jax._src.domains.ball import Ball, L1Ball
from epsmd_jax._src.domains.base import Domain, chart_of
from epsmd_jax._src.domains.box import Box, Reals
from epsmd_jax._src.domains.chart import Chart
from epsmd_jax._src.domains.matrices import Semidefinite, Spectrahedron
from epsmd_jax._src.domains.product import as_domain
from epsmd_jax._src.domains.projection import Projection, euclidean
from epsmd_jax._src.domains.signs import Signs
from epsmd_jax._src.domains.simplex import Simplex

__all__ = [
    "Ball",
    "Box",
    "Chart",
    "Domain",
    "L1Ball",
    "Projection",
    "Reals",
    "Semidefinite",
    "Signs",
    "Simplex",
    "Spectrahedron",
    "as_domain",
    "chart_of",
    "euclidean",
]
