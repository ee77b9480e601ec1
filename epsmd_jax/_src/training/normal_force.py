"""Makes an outside optimiser safe on a domain that couples its entries.

An optimiser such as Adam rescales each entry. Projecting its step on a ball then balances the
rescaled gradient, not the gradient, and stops at the wrong point. Given only the part of the
gradient that the domain lets through, it can stop only where that part is zero.
"""

import jax
from jax import Array

from epsmd_jax._src.core.averaging import smoothing_weight
from epsmd_jax._src.domains import Domain
from epsmd_jax._src.domains.moves import unblocked
from epsmd_jax._src.support import PyTree, tree

_MEMORY = 0.1
_REACH = 0.05


def start_mean(domain: Domain, x: PyTree) -> PyTree:
    return None if domain._is_separable else tree.zeros_like(x)


def let_through(
    domain: Domain, x: PyTree, direction: PyTree, mean: PyTree, count: Array
) -> tuple[PyTree, PyTree]:
    """Subtracts the domain's reaction to the mean direction; to each sample's would be biased."""
    if mean is None:
        return direction, None
    mean = tree.blend(mean, direction, smoothing_weight(count, _MEMORY, tree.dtype(x)))
    x_scales = domain._x_scales(x)
    force = tree.nonzero(tree.max_abs(tree.mul(mean, x_scales)))
    metric = domain._admissible(tree.scale(_REACH / force, tree.mul(x_scales, x_scales)))
    reaction = tree.sub(mean, unblocked(domain, x, mean, metric))
    return jax.tree.map(lambda d, r: d - r, direction, reaction), mean
