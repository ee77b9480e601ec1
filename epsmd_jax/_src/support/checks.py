"""Conditions on the user's numbers: an error where concrete, a flag where traced."""

from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.support import PyTree
from epsmd_jax._src.support.staging import is_number, is_traced

_LARGEST_DENSIFIED = 2**22


class Requirement(NamedTuple):
    """`holds(value)` must be true everywhere; `message` names the argument and the remedy."""

    value: Any
    holds: Callable[[Any], Any]
    message: str


def positive(name: str, value: Any) -> Requirement:
    return Requirement(
        value, lambda v: (v > 0) & (v < np.inf), f"`{name}` must be a finite number above 0"
    )


def non_negative(name: str, value: Any) -> Requirement:
    return Requirement(value, lambda v: v >= 0, f"`{name}` must be a number, 0 or more")


def enforce(requirements: Iterable[Requirement]) -> None:
    """Raises for the first broken requirement whose value is concrete."""
    for value, holds, message in requirements:
        if is_traced(value):
            continue
        if value is None or not all(map(is_number, jax.tree.leaves(value))):
            raise TypeError(f"{message}; got {value!r}.")
        if not np.all(holds(jax.tree.map(np.asarray, value))):
            raise ValueError(f"{message}; got {value}.")


def all_hold(requirements: Iterable[Requirement]) -> Array:
    valid = jnp.asarray(True)
    for value, holds, _ in requirements:
        valid &= jnp.all(holds(value))
    return valid


def require_count(name: str, value: Any, minimum: int) -> int:
    if is_traced(value):
        raise TypeError(f"`{name}` must be a Python integer; mark it static in `jax.jit`.")
    if not is_number(value) or np.ndim(value) or not float(value).is_integer() or value < minimum:
        raise ValueError(f"`{name}` must be an integer, {minimum} or more; got {value!r}.")
    return int(value)


def _is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(item, int | float | np.number) or _is_number_list(item) for item in node)
    )


def _plain(node: Any) -> Any:
    """A pandas object or a SciPy sparse matrix as something that JAX can trace."""
    if hasattr(node, "to_numpy") and not is_number(node):
        return node.to_numpy()
    if hasattr(node, "tocsr") and hasattr(node, "toarray"):
        is_small = node.shape[0] * node.shape[-1] <= _LARGEST_DENSIFIED
        if is_small:
            return node.toarray()
        return import_module("jax.experimental.sparse").BCOO.from_scipy_sparse(node)
    return node


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Reads a list of plain numbers as one array, as NumPy does."""
    return jax.tree.map(
        lambda node: np.asarray(node) if isinstance(node, list) else _plain(node),
        tree,
        is_leaf=_is_number_list,
    )


def as_point(x: PyTree, name: str = "x") -> PyTree:
    """A point as people type it, as floating arrays of one dtype, float32 at the least."""
    x = lists_to_arrays(x)
    leaves = jax.tree.leaves(x)
    if not leaves:
        raise ValueError(f"`{name}` holds no array; pass an array or a pytree of arrays.")
    for leaf in leaves:
        if not is_number(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(
                f"`{name}` must hold real arrays only, but holds {leaf!r}. Split a model into "
                "its arrays and the rest (`nnx.split`, `equinox.partition`), and a complex "
                "array into two real ones."
            )
    floats = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(jnp.result_type(*floats, float), jnp.float32)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x)


def as_key(key: Any) -> Array:
    """A typed key from a typed or a legacy one."""
    if hasattr(key, "dtype") and key.dtype == jnp.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    if not isinstance(key, Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"`key` must be a JAX random key, as `jax.random.key(0)`; got {key!r}.")
    if key.ndim:
        raise ValueError(f"`key` holds {key.size} keys; pass one, and use `jax.vmap` for a batch.")
    return key


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is a single argument."""
    return jax.tree.map(_plain, tuple(args) if isinstance(args, tuple) else (args,))
