"""What the penalty test needs beyond the paper: on a domain, with a cap, and under noise."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.kernels import penalty_update_test
from epsmd_jax._src.domains import Domain, Reals
from epsmd_jax._src.domains.moves import unblocked
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tangents import same_change, with_tangent

SKETCH_SIZE = 16
_SHORTEST_WINDOW = 20
_WINDOW_SHARE = 1 / 16
_ONE_SIDED = 0.8
_MOST_RAISES = 10_000


def let_through(domain: Domain, x: PyTree, direction: PyTree, step_size: Array) -> PyTree:
    """The test must see only the part of `direction` that X does not block."""
    if isinstance(domain, Reals):
        return direction
    least_move = tree.eps(x) ** 0.5 * tree.max_abs(domain._x_scales(x))
    resolvable = least_move / tree.nonzero(tree.max_abs(direction))
    metric = tree.scale(jnp.maximum(step_size, resolvable), tree.ones_like(x))
    return unblocked(domain, x, direction, metric)


def raise_while(
    too_small: Callable[[Array], Array], penalty: Array, kappa: Array, cap: Array
) -> Array:
    """`while too_small(p): p ← κp`, up to the cap."""

    def must_rise(carry: tuple[Array, int]) -> Array:
        penalty, raises = carry
        return too_small(penalty) & (penalty < cap) & (kappa > 1) & (raises < _MOST_RAISES)

    def rise(carry: tuple[Array, int]) -> tuple[Array, int]:
        return jax.lax.stop_gradient(jnp.minimum(kappa * carry[0], cap)), carry[1] + 1

    raised, raises = jax.lax.while_loop(must_rise, rise, (jax.lax.stop_gradient(penalty), 0))
    # Reverse mode cannot pass through the loop, but can through its closed form.
    closed = penalty * kappa ** jnp.asarray(raises, penalty.dtype)
    return with_tangent(same_change, raised, jnp.where((raises > 0) & (raised >= cap), cap, closed))


class Window(NamedTuple):
    """Sums over recent steps, for the test under noise.

    The mean subgradient is near zero at any minimum of `P_p`, exact or not. What tells them apart
    is the mean of the weights `w`: of length one if x stays infeasible, and `‖λ‖/p` if it is exact.
    """

    length: Array
    direction: PyTree
    squared_direction: PyTree
    weights: Array
    violation: Array

    @classmethod
    def start(cls, x: PyTree, sketch_size: int) -> Self:
        zero, zeros = jnp.zeros((), tree.dtype(x)), tree.zeros_like(x)
        return cls(jnp.int32(0), zeros, zeros, jnp.zeros(sketch_size, zero.dtype), zero)

    def review(
        self, domain: Domain, x: PyTree, penalty: Array, step_size: Array, count: Array
    ) -> tuple[Self, Array]:
        """The next window, and whether this one has closed on a penalty that is too small."""
        closing = self._is_full(count)
        stalled = when_any(
            closing, lambda: self._shows_stall(domain, x, penalty, step_size), jnp.asarray(False)
        )
        return tree.where(closing, tree.zeros_like(self), self), stalled

    def add(self, direction: PyTree, weights: Array, violation: Array) -> Self:
        return type(self)(
            self.length + 1,
            tree.add(self.direction, direction),
            tree.add(self.squared_direction, tree.mul(direction, direction)),
            self.weights + _unit_sketch(weights, self.weights.size),
            self.violation + violation,
        )

    def _is_full(self, count: Array) -> Array:
        """Windows lengthen with the run, so that chance raises die out."""
        enough = self.length >= count.astype(self.violation.dtype) * _WINDOW_SHARE
        return enough & (self.length > 0) & (count % _SHORTEST_WINDOW == _SHORTEST_WINDOW - 1)

    def _shows_stall(self, domain: Domain, x: PyTree, penalty: Array, step_size: Array) -> Array:
        length = self.length.astype(penalty.dtype)
        mean = tree.scale(1 / length, self.direction)
        noise = (tree.total(self.squared_direction) / length - tree.vdot(mean, mean)) / length
        through = let_through(domain, x, mean, length * step_size)
        test = penalty_update_test(through, self.violation / length, penalty)
        return (tree.norm(self.weights) >= _ONE_SIDED * length) & (test + noise > 0)


def _unit_sketch(weights: Array, size: int) -> Array:
    """Folds the weights into `size` numbers: an optax state cannot know how many there will be."""
    if weights.size == size == 1:
        return weights
    signed = weights * jnp.sign(tree.scatter(weights, 0))
    sketch = jnp.pad(signed, (0, -weights.size % size)).reshape(-1, size).sum(axis=0)
    return sketch / tree.nonzero(tree.norm(sketch))
