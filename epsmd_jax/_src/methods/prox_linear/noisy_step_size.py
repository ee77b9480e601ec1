"""Step sizes under noise.

Curvature comes from a single sample at a time, so the noise between samples does not enter it. The
steps then shrink each time two in a row point against each other (Kesten's rule), which happens
only once noise dominates them.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.linear.jacobian import TreeOperator
from epsmd_jax._src.methods.averaging import blend_lengths, smoothing_weight
from epsmd_jax._src.methods.local.moves import mirrored
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree

_REACH = 0.1
_REVERSALS_TO_SHRINK = 20.0
_DECAY = 0.6
_MEMORY = 0.1
_DRIFT_MEMORY = 0.02
_MOST_BOOST = 1e4


class NoisyStepSize(NamedTuple):
    """Attributes are in units of the domain's sizes where they have a unit.

    Attributes:
        curvature: For each entry, the root mean square of the Hessian's products with probes.
        stiffness: The curvature along recent moves, relative to what `curvature` predicts.
        force: The typical length of the direction that the constraints and domain let through.
        drift: For each entry, the running mean of that direction, in the user's units.
        spread: Its root mean square, or the gradient's where that is larger.
        last_move: The last step.
        reversals: How often a step opposed the one before.
        caution: Below one after a step has landed on NaN.
    """

    curvature: PyTree
    stiffness: Array
    force: Array
    drift: PyTree
    spread: PyTree
    last_move: PyTree
    reversals: Array
    caution: Array

    @classmethod
    def start(cls, x: PyTree) -> Self:
        zero, zeros = jnp.zeros((), tree.dtype(x)), tree.zeros_like(x)
        return cls(zeros, zero + 1, zero, zeros, zeros, zeros, zero, zero + 1)

    def _capping_curvature(self, sizes: PyTree) -> PyTree:
        """The curvature that holds a step to `_REACH`.

        One value for all would starve an entry that must travel far under a weak force. So an entry
        that keeps drifting one way is held only by its own force.
        """
        common = tree.nonzero(self.force) / (_REACH * tree.size(sizes) ** 0.5)

        def cap(drift: Array, spread: Array, size: Array) -> Array:
            own = spread * size / (_REACH * (drift / spread) ** 4)
            return jnp.maximum(jnp.fmin(own, common), common / _MOST_BOOST)

        return jax.tree.map(cap, self.drift, self.spread, sizes)

    def _base(self, domain: Domain, sizes: PyTree) -> PyTree:
        held = tree.add(self.curvature, self._capping_curvature(sizes))
        return domain._admissible(tree.div(tree.mul(sizes, sizes), held))

    def steady_metric(self, domain: Domain, sizes: PyTree) -> PyTree:
        """The step size of each entry, were there no noise."""
        longest = domain._admissible(
            tree.div(tree.mul(sizes, sizes), self._capping_curvature(sizes))
        )
        return jax.tree.map(
            jnp.minimum, tree.scale(0.5 / self.stiffness, self._base(domain, sizes)), longest
        )

    def metric(self, domain: Domain, sizes: PyTree) -> PyTree:
        shrink = self.caution * (1 + self.reversals / _REVERSALS_TO_SHRINK) ** -_DECAY
        return tree.scale(shrink, self.steady_metric(domain, sizes))

    def see_curvature(
        self, domain: Domain, x: PyTree, gradient: PyTree, hessian: TreeOperator, count: Array
    ) -> Self:
        sizes, weight = domain._sizes(x), smoothing_weight(count, _MEMORY, tree.dtype(x))
        probe = mirrored(domain, x, tree.mul(sizes, tree.scatter(x, count)))
        on_probe, on_move = tree.unstack(jax.vmap(hessian)(tree.stack(probe, self.last_move)))
        curvature = blend_lengths(self.curvature, tree.mul(on_probe, sizes), weight)
        # At a vertex nothing is let through, and the whole gradient must bound the step instead.
        whole = tree.norm(tree.mul(gradient, sizes))
        force = jnp.where(self.force > 0, jnp.maximum(self.force, 1e-2 * whole), whole)
        seen = self._replace(curvature=curvature, force=force)

        dual_move = tree.sub(domain.to_dual(x), domain.to_dual(tree.sub(x, self.last_move)))
        assumed = tree.vdot(dual_move, tree.div(self.last_move, seen._base(domain, sizes)))
        stiffness = jnp.abs(tree.vdot(self.last_move, on_move)) / tree.nonzero(jnp.abs(assumed))
        stiffness = jnp.maximum(stiffness, (1 - _MEMORY) * self.stiffness)
        return seen._replace(
            stiffness=jnp.where(assumed > 0, jnp.maximum(stiffness, 1e-6), self.stiffness)
        )

    def see_move(
        self, domain: Domain, x: PyTree, moved_to: PyTree, metric: PyTree, gradient: PyTree
    ) -> Self:
        direction = tree.div(tree.sub(domain.to_dual(moved_to), domain.to_dual(x)), metric)
        force = tree.norm(tree.mul(direction, domain._sizes(x)))
        larger = jax.tree.map(lambda d, g: jnp.maximum(abs(d), abs(g)), direction, gradient)
        return self._replace(
            force=blend_lengths(self.force, force, _MEMORY),
            drift=tree.blend(self.drift, direction, _DRIFT_MEMORY),
            spread=blend_lengths(self.spread, larger, _DRIFT_MEMORY),
            last_move=tree.sub(moved_to, x),
            reversals=self.reversals + (tree.vdot(direction, self.last_move) < 0),
            caution=jnp.minimum(1.1 * self.caution, 1),
        )

    def back_off(self) -> Self:
        return self._replace(caution=self.caution / 4, last_move=tree.zeros_like(self.last_move))


def shorten(domain: Domain, x: PyTree, trial: PyTree) -> PyTree:
    """Caps a step far longer than planned, as a rare large gradient gives. X is convex."""
    length = tree.norm(tree.div(tree.sub(trial, x), domain._sizes(x)))
    longest = 5 * _REACH * tree.size(x) ** 0.5
    return tree.where(length > longest, tree.blend(x, trial, longest / tree.nonzero(length)), trial)
