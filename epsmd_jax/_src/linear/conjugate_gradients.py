"""The recurrence of preconditioned conjugate gradients (Nocedal and Wright, algorithm 5.3).

Each caller has its own length of step, and its own end: at negative curvature, on a trust region's
boundary, or at an accuracy for each row.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support import PyTree, tree

# From a residual to its preconditioned form, and the inner product of the two.
Preconditioner = Callable[[PyTree], tuple[PyTree, Array]]


class CGState(NamedTuple):
    """With a `size` of zero there is no direction yet; the next is the preconditioned residual."""

    solution: PyTree
    residual: PyTree
    direction: PyTree
    size: Array
    iteration: Array

    def advanced(
        self, length: Array, move: PyTree, image: PyTree, precondition: Preconditioner
    ) -> tuple[Self, PyTree]:
        """Along the direction, the solution gains `move` and the residual loses `image`.

        The second output is the new residual, preconditioned.
        """
        residual = tree.add_scaled(self.residual, -length, image)
        descent, size = precondition(residual)
        ratio = jnp.where(self.size == 0, 0, size / tree.nonzero(self.size))
        direction = tree.add_scaled(descent, ratio, self.direction)
        solution = tree.add_scaled(self.solution, length, move)
        return type(self)(solution, residual, direction, size, self.iteration + 1), descent
