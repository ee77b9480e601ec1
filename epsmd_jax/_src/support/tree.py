"""Vector-space operations on pytrees of arrays."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

PyTree = Any
Scalar = float | Array


def add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(operator.add, left, right)


def sub(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, left, right)


def mul(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(operator.mul, left, right)


def div(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(operator.truediv, left, right)


def scale(factor: Scalar, tree: PyTree) -> PyTree:
    """Multiplies by a scalar, keeping each leaf's dtype."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, tree)


def add_scaled(base: PyTree, factor: Scalar, direction: PyTree) -> PyTree:
    return add(base, scale(factor, direction))


def blend(old: PyTree, new: PyTree, weight: Scalar) -> PyTree:
    """Moves `old` a fraction `weight` of the way to `new`."""
    return add_scaled(old, weight, sub(new, old))


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def zeros_of(compute: Callable[[], PyTree]) -> PyTree:
    """Zeros shaped like the output of `compute`, which is not run."""
    return jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), jax.eval_shape(compute))


def ones_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.ones_like, tree)


def where(condition: Array | bool, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(
        lambda yes, no: yes if yes is no else jnp.where(condition, yes, no), if_true, if_false
    )


def stack(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def row(tree: PyTree, index: Array | int) -> PyTree:
    """Each leaf's entry at an index that is in range, and not negative."""
    take = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: take(leaf, index, keepdims=False), tree)


def total(tree: PyTree) -> Array:
    return functools.reduce(operator.add, map(jnp.sum, jax.tree.leaves(tree)))


def totals(vectors: Sequence[Array]) -> Array:
    """The sums of vectors of one length, in one pass."""
    return jnp.sum(jnp.stack(vectors), 1)


def vdot(left: PyTree, right: PyTree) -> Array:
    # Not `jnp.vdot`: a product and a sum fuse, and keep full precision on accelerators.
    return total(mul(left, right))


def max_abs(tree: PyTree) -> Array:
    peaks = (
        jnp.max(jnp.abs(leaf)) if leaf.size else jnp.zeros((), leaf.dtype)
        for leaf in jax.tree.leaves(tree)
    )
    return functools.reduce(jnp.maximum, peaks)


def norm(tree: PyTree, typical: Scalar | None = None) -> Array:
    """The Euclidean norm, with a zero gradient at zero and no overflow in float32.

    A `typical` length, right to within a factor of 1e15, saves the search for the largest entry.
    """
    unit: Scalar = 1.0
    scaled = tree
    if eps(tree) > 1e-10:
        unit = nonzero(jax.lax.stop_gradient(max_abs(tree) if typical is None else typical))
        scaled = jax.tree.map(lambda leaf: leaf / unit, tree)
    squared = vdot(scaled, scaled)
    return jnp.where(squared == 0, 0, unit * jnp.sqrt(nonzero(squared)))


def nonzero(value: Scalar) -> Array:
    """Replaces zeros by ones, to make a divisor safe."""
    return jnp.where(value == 0, 1, value)


def every(flags: PyTree) -> Array:
    return functools.reduce(operator.and_, map(jnp.all, jax.tree.leaves(flags)), jnp.asarray(True))


def all_finite(tree: PyTree) -> Array:
    return every(jax.tree.map(jnp.isfinite, tree))


def finite_or_zero(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


def size(tree: PyTree) -> int:
    return sum(int(np.prod(jnp.shape(leaf))) for leaf in jax.tree.leaves(tree))


def dtype(tree: PyTree) -> np.dtype:
    return jnp.result_type(*jax.tree.leaves(tree) or [float])


def eps(tree: PyTree) -> float:
    return float(jnp.finfo(dtype(tree)).eps)


def tiny(tree: PyTree) -> float:
    return float(jnp.finfo(dtype(tree)).tiny)


def ravel(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """`ravel_pytree`, which for a lone vector adds no operation to trace or compile."""
    if isinstance(tree, Array) and tree.ndim == 1:
        return tree, lambda flat: flat
    return ravel_pytree(tree)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), tree, like)


def scatter(like: PyTree, seed: int | Array) -> PyTree:
    """Entries of size 0.5 to 1.5 and either sign, from a hash of their position.

    Probes need irregularity, not statistical quality. A hash needs no key from the user, and
    compiles to one fused operation where `jax.random` compiles a loop.
    """
    leaves, structure = jax.tree.flatten(like)
    offset = jnp.asarray(seed).astype(jnp.uint32) * np.uint32(0x9E3779B1)
    probes = []
    for leaf in leaves:
        bits = offset + jnp.arange(1, leaf.size + 1, dtype=jnp.uint32).reshape(leaf.shape)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
        centred = ((bits >> 8).astype(jnp.float32) + 0.5) / 2**23 - 1
        probes.append((centred + jnp.where(centred < 0, -0.5, 0.5)).astype(leaf.dtype))
        offset = offset + np.uint32(leaf.size)
    return jax.tree.unflatten(structure, probes)
