"""Positive semidefinite matrices as the squares of symmetric ones.

The set then needs no barrier, and its boundary is no harder than its inside: an eigenvalue of the
root passes through zero smoothly. A log-determinant barrier on Cholesky's factor would not do,
since it can hold a pivot at zero short of the optimum.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.domains.chart import Chart
from epsmd_jax._src.support import Scalar, tree

# The share of its diagonal that is added to a start, since a singular root is a saddle point.
_LIFT = 1e-4


def _product(left: Array, right: Array) -> Array:
    product = jnp.matmul(left, right, precision="highest")
    return (product + product.mT) / 2


def root_chart(start: Array, trace: Scalar | None) -> Chart:
    """For one matrix or a stack of them, each with the `trace`, if there is one."""
    size = start.shape[-1]
    count, (rows, columns) = start.size // size**2, np.tril_indices(size)
    places = np.zeros((size, size), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)

    def root(point: Array) -> Array:
        return point.reshape(count, -1)[:, places]

    def from_x(x: Array) -> Array:
        x = x.reshape(count, size, size)
        lifted = x + _LIFT * x * jnp.eye(size, dtype=x.dtype)[None]
        spectrum, basis = jnp.linalg.eigh(lifted)
        scaled = basis * jnp.sqrt(jnp.maximum(spectrum, 0))[:, None]
        return _product(scaled, basis.mT)[:, rows, columns].ravel()

    def stretch(point: Array, lengths: Array) -> Array:
        moves = root(lengths)
        return _product(2 * jnp.abs(root(point)) + moves, moves).reshape(start.shape)

    def traces(point: Array) -> Array:
        return jnp.sum(root(point) ** 2, axis=(1, 2))

    def retract(point: Array, room: Array) -> Array:
        shares = jnp.asarray(trace, point.dtype) / tree.nonzero(traces(point))
        return point * jnp.repeat(jnp.sqrt(shares), rows.size)

    diagonal = jnp.abs(jnp.diagonal(start.reshape(count, size, size), axis1=1, axis2=2))
    if trace is not None:
        diagonal = jnp.full_like(diagonal, trace / size)
    chart = Chart(
        to_x=lambda point: _product(root(point), root(point)).reshape(start.shape),
        from_x=from_x,
        typical=jnp.sqrt(jnp.minimum(diagonal[:, rows], diagonal[:, columns])).ravel(),
        stretch=stretch,
    )
    if trace is None:
        return chart
    return dataclasses.replace(
        chart, rows=lambda point: traces(point) - trace, row_is_eq=(True,) * count, retract=retract
    )
