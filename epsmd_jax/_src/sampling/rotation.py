"""Turns the first coordinate of Sobol points across a kink (Imai and Tan, 2006).

A kink that lies across many coordinates spoils their evenness, and one along a single coordinate
does not. Independent normals may be rotated freely, so the bits go through normals and back.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from epsmd_jax._src.support import tree

MOST_DIMENSIONS, MOST_KINKS = 128, 4
# A kink is worth turning to if its margin is this nearly linear, and this far from any coordinate.
_LEAST_FIT, _MOST_ALIGNED = 0.8, 0.95
_ALL = np.uint32(2**32 - 1)


def to_normals(bits: Array, dtype: np.dtype) -> Array:
    is_high = bits > _ALL // 2
    tail = special.ndtri((jnp.where(is_high, ~bits, bits).astype(dtype) + 0.5) * 2.0**-32)
    return jnp.where(is_high, -tail, tail)


def turned(bits: Array, axis: Array) -> Array:
    """A row of bits for each point, reflected so that the first coordinate lies along `axis`."""
    mirror = axis.at[0].add(jnp.where(axis[0] < 0, -1, 1))
    normals = to_normals(bits, axis.dtype)
    along = jnp.matmul(normals, 2 * mirror / tree.vdot(mirror, mirror), precision="highest")
    normals -= jnp.outer(along, mirror)
    tail = (special.erfc(jnp.abs(normals) / 2**0.5) * 2.0**31).astype(jnp.uint32)
    # Bits beyond the precision stay as they were, since `randint` reads the lowest.
    kept = np.uint32(0 if tree.eps(axis) < 1e-10 else 2**10 - 1)
    return jnp.where(normals > 0, ~tail, tail) & ~kept | bits & kept


def axis_across(bits: Array, margins: Array) -> Array:
    """From plain bits and a column of margins for each kink: a unit vector, or zeros."""
    normals = to_normals(bits, margins.dtype)
    normals, centred = (a - jnp.mean(a, 0, keepdims=True) for a in (normals, margins))
    centred /= jnp.linalg.norm(centred, axis=0, keepdims=True)
    moments = normals.T @ centred
    slopes = jax.scipy.linalg.solve(normals.T @ normals, moments, assume_a="pos")
    fits = jnp.sum(slopes * moments, 0)
    axes = slopes / jnp.linalg.norm(slopes, axis=0, keepdims=True)
    is_crossed = jnp.any(margins > 0, 0) & jnp.any(margins < 0, 0)
    helps = is_crossed & (fits > _LEAST_FIT) & (jnp.max(axes**2, 0) < _MOST_ALIGNED)
    return jnp.where(jnp.any(helps), axes[:, jnp.argmax(jnp.where(helps, fits, 0))], 0)
