"""Derivatives by wide central differences, for a simulation whose jumps feed back on it.

A kernel at each of many turns multiplies the slopes that pass through it, so the rounded mean is
rougher than the true one. On the same draws, the true one is nearly smooth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.support import PyTree, tree

MOST_VARIABLES = 10  # Curvature takes four evaluations for each pair.

Function = Callable[[PyTree], PyTree]


def differenced(function: Function, strides: PyTree, domain: Domain) -> Function:
    """`function`, with its derivatives of every order taken over `strides`, within a box."""
    lengths, unravel = tree.ravel(strides)

    def slopes(x: PyTree) -> PyTree:
        def along(move: Array) -> PyTree:
            ends = [
                domain._lift(domain.project(tree.add_scaled(x, sign, unravel(move))))
                for sign in (1, -1)
            ]
            span = tree.nonzero(tree.max_abs(tree.sub(*ends)))
            values = jax.lax.map(function, tree.stack(*ends))
            return jax.tree.map(lambda pair: (pair[0] - pair[1]) / span, values)

        return jax.lax.map(along, jnp.diag(lengths))

    def derivative(points: tuple[PyTree], moves: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        move, rows = tree.ravel(*moves)[0], differenced(slopes, strides, domain)(*points)
        return smooth(*points), jax.tree.map(lambda row: jnp.tensordot(move, row, 1), rows)

    smooth = jax.custom_jvp(lambda x: function(x))
    smooth.defjvp(derivative)
    return smooth
