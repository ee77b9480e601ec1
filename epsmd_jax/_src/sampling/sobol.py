"""Scrambled Sobol points, as random bits (Owen, 1997), by Burley's hash (2020).

Few points cannot tell many dimensions apart: two may share their leading digits throughout. So the
later dimensions are padded with a Latin hypercube (Owen, 1998).
"""

import functools
import importlib.resources
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MOST_DIMENSIONS = 4096
_MOST_JOINT = 128
_BITS = 32
_MIXERS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)


@functools.cache
def directions(count: int) -> np.ndarray:
    """Joe and Kuo's direction numbers, which SciPy ships: a row for each bit of an index."""
    table = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with table.open("rb") as file, np.load(file) as stored:
        polynomials, first = stored["poly"][:count], stored["vinit"][:count]
    degrees, columns = np.log2(polynomials).astype(int), np.arange(count)
    odd = np.ones((_BITS, count), np.int64)
    for bit in range(_BITS):
        value = odd[bit - degrees, columns]
        for lag in range(1, min(degrees.max(), bit) + 1):
            is_term = (lag <= degrees) & (polynomials >> np.maximum(degrees - lag, 0) & 1 == 1)
            value = value ^ np.where(is_term, odd[bit - lag] << lag, 0)
        odd[bit, 1:] = np.where(bit < degrees, first[:, min(bit, first.shape[1] - 1)], value)[1:]
    return (odd << np.arange(_BITS - 1, -1, -1)[:, None]).astype(np.uint32)


def _reversed(bits: Array | np.ndarray) -> Array | np.ndarray:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = (bits >> shift) & np.uint32(mask) | (bits & np.uint32(mask)) << shift
    return bits >> 16 | bits << 16


def _mixed(bits: Array) -> Array:
    """Each bit is flipped, or not, by the bits below it."""
    for mixer in _MIXERS:
        bits ^= bits * np.uint32(mixer)
    return bits


def joint_dimensions(total: int) -> int:
    """Within these, no product of two normals has a higher variance than under plain draws."""
    return min(max(math.isqrt(total) // 2, 3), _MOST_JOINT)


def _shuffled(indices: Array, key: Array, count: int) -> Array:
    """For each dimension, a permutation that keeps an index between the same powers of two."""
    depth = 31 - jax.lax.clz(indices | 1)[:, None]
    mask, shuffled = (1 << depth) - 1, indices[:, None]
    for factor, offset in jax.random.bits(key, (5, 2, 1, count), jnp.uint32):
        shuffled = (shuffled * (factor | 1) + offset) & mask
        shuffled ^= shuffled >> (depth // 3 + 1)
    return indices[:, None] & ~mask | shuffled


def block_of_points(
    key: Array, number: Array, size: int, count: int, total: int
) -> tuple[Array, Array]:
    """Block `number` of `size` points out of `total`, both powers of two, in `count` dimensions.

    The first array holds each coordinate's leading 32 bits, and the second 32 more. A last random
    shift makes every point exactly uniform, however good the hash is.
    """
    joint = min(count, joint_dimensions(total))
    rows, depth = np.asarray(_reversed(directions(joint))), size.bit_length() - 1
    within = jnp.zeros((1, joint), jnp.uint32)
    for row in rows[:depth]:
        within = jnp.concatenate([within, within ^ row[None]])
    is_set = number.astype(jnp.uint32) >> np.arange(_BITS - depth, dtype=np.uint32) & 1
    start = functools.reduce(operator.xor, jnp.unstack(is_set[:, None] * rows[depth:]))
    seed, shift, low_shift = jax.random.bits(key, (3, 1, count), jnp.uint32)
    points = within ^ start[None]
    if joint < count:  # The first dimension, reversed, is the index itself.
        padding = _shuffled(points[:, 0], jax.random.fold_in(key, 1), count - joint)
        points = jnp.concatenate([points, padding], 1)
    scrambled = _mixed(points + seed)
    return jnp.asarray(_reversed(scrambled)) ^ shift, _mixed(scrambled) ^ low_shift
