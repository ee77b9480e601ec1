"""What a user's functions must return, and errors that name the remedy when they do not."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.support import PyTree
from epsmd_jax._src.support.staging import is_number, is_traced

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
_TRACED_ARGS = (
    "Numbers in `args` are traced too; close over one that sets a shape, a slice or a `range`."
)


@contextlib.contextmanager
def explaining_errors(name: str, function: Callable[..., Any], count: int) -> Iterator[None]:
    """`count` is the number of arguments that the function is given."""
    try:
        yield
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{name}`. Write it with `jax.numpy` instead of NumPy or `math`, and "
            f"with `jnp.where` instead of an `if` on a value. {_TRACED_ARGS}"
        ) from error
    except (TypeError, IndexError) as error:
        text = str(error)
        if not _accepts(function, count):
            advice = (
                f"`{name}` is called with {count} arguments: x, then any draw or model state, then "
                "all of `args`. Every function gets them all; end its parameters with `*_` to "
                "ignore some."
            )
        elif "must have integer or boolean type" in text:
            advice = (
                f"`{name}` indexes with floats. All of `x0` is optimised, and so becomes float; "
                "pass indices in `args`."
            )
        elif "Tracer" in text and any(
            word in text.lower() for word in ("shape", "slice", "static")
        ):
            advice = f"`{name}` needs a fixed size, but got a traced one. {_TRACED_ARGS}"
        elif "string indexing" in text:
            advice = (
                f"`{name}` indexes an array by name. A DataFrame arrives as a plain array; pass "
                "`dict(frame)` to keep its columns' names."
            )
        else:
            raise
        raise TypeError(advice) from error


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def drawn(sample: Callable[[Array], PyTree], key: Array) -> PyTree:
    """`sample(key)`. Tracing calls it only once, so one that ignores its key must be constant."""
    draw = sample(key)
    leaves = jax.tree.leaves(draw)
    if is_traced(key) and leaves and not is_traced(draw) and _differs(leaves, sample, key):
        raise TypeError(
            "Expectation's `sample` must make its draw from its key alone, with `jax.random`, but "
            "it gave two different ones for one key. For batches from a loader, pass "
            "`args=Stream(batches)` and use `Minibatch`."
        )
    return draw


def _differs(leaves: list[Any], sample: Callable[[Array], PyTree], key: Array) -> bool:
    try:
        again = jax.tree.leaves(sample(key))
    except StopIteration:
        return True
    return len(again) != len(leaves) or not all(map(np.array_equal, leaves, again))


def checked_objective(value: Any) -> Array:
    if not is_number(value) or jnp.shape(value) != ():
        got = f"shape {jnp.shape(value)}" if is_number(value) else repr(value)
        raise ValueError(
            f"`objective` must return one scalar, but returned {got}. Reduce it with "
            "`jnp.sum` or `jnp.mean`."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("`objective` is complex, and has no minimum; return `.real` or `jnp.abs`.")
    return jnp.asarray(value)


def checked_pair(output: Any, state: PyTree) -> tuple[Any, PyTree]:
    if not (isinstance(output, tuple) and len(output) == 2):
        raise TypeError("With `model_state`, `objective` must return `(value, next_model_state)`.")
    structure: Any = jax.tree.structure(output[1])
    if structure != jax.tree.structure(state):
        raise TypeError(
            f"`objective` returned a state of structure {structure}, but "
            f"`model_state` has {jax.tree.structure(state)}."
        )
    return output


def checked_constraint(name: str, values: PyTree, rows: int | None) -> PyTree:
    """`rows` is how many a `PerRow` was given."""
    if values is None:
        raise TypeError(f"`{name}` returned None; it must `return` the constraint's value.")
    for leaf in jax.tree.leaves(values):
        if isinstance(leaf, bool) or (is_number(leaf) and jnp.result_type(leaf) == jnp.bool_):
            raise TypeError(
                f"`{name}` returned a boolean. Return the difference of the two sides instead: "
                "`x - 1` for `x <= 1` or `x == 1`."
            )
        if not (is_number(leaf) or isinstance(leaf, complex)):
            raise TypeError(f"`{name}` must return numbers or arrays, but returned {leaf!r}.")
        if name == "ineq" and jnp.iscomplexobj(leaf):
            raise TypeError("`ineq` is complex, and has no sign; return `.real` or `jnp.abs`.")
        if rows is not None and jnp.shape(leaf)[:1] != (rows,):
            raise ValueError(
                f"`{name}` is a `PerRow`, so it must return a value for each of its {rows} rows, "
                f"but returned shape {jnp.shape(leaf)}. For a mean over rows use `Minibatch`."
            )
    return jax.tree.map(_as_real, values)


def _as_real(leaf: Any) -> Array:
    """A complex equality is two real ones, along a last axis."""
    leaf = jnp.asarray(leaf)
    return jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf
