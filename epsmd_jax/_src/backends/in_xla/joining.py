"""Asks XLA to compile a whole run for the CPU as one kernel.

Otherwise each small operation is a kernel of its own, to compile and to launch. XLA fails on such a
call if it holds a scatter, or anything that goes to a library. So those are written out, and only a
program of operations that are known to work is joined, on the versions that were tested.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.backends.in_xla import reductions, rewriting
from epsmd_jax._src.support.staging import is_key

TESTED_VERSIONS = ("0.10", "0.12")
# XLA splits a loop over more entries between threads, and libraries are quicker on it.
_LARGEST_ARRAY = 2**14
_NUMBERS = set(map(np.dtype, "?bhiqBHIQfd"))
_KNOWN = """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh batch_max
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy
    cos cosh div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow reduce reduce_and reduce_or rem reshape rev round rsqrt scan
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack sub tan tanh tile transpose unstack while xor"""
_OF_KEYS = "random_bits random_fold_in random_seed random_split random_unwrap random_wrap"
_SCATTERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda _, new: new,
    "scatter-add": jax.lax.add,
}


def is_tested() -> bool:
    return jaxlib.__version__.rpartition(".")[0] in TESTED_VERSIONS


def joinable(member: Any) -> Any:
    """The program in a form that can be one kernel, or `None`."""
    if not is_tested() or jaxprs.largest_array(member) > _LARGEST_ARRAY:
        return None
    member = rewriting.flattened(member, _replacement)
    return member if all(map(_is_known, walker.equations(member))) else None


def as_one_kernel(compute: Callable[..., Sequence[Array]], *inputs: Array) -> list[Array]:
    """`compute(*inputs)`, which runs a `joinable` program.

    XLA aborts on a parameter that the kernel does not read. So each input is read for one more
    output, and none is shown to be constant: XLA would copy it in, and leave its parameter unread.
    An empty one cannot be read, and so is made inside.
    """

    def reading_all(*arrays: Array) -> tuple[Sequence[Array], list[Array]]:
        given = iter(arrays)
        whole = [next(given) if jnp.size(a) else jnp.zeros_like(a) for a in inputs]
        firsts = [(jax.random.key_data(a) if is_key(a) else a).ravel()[0] for a in arrays]
        return compute(*whole), [first > 0 for first in firsts]

    hidden = [jax.lax.optimization_barrier(a) for a in inputs if jnp.size(a)]
    first, *others = jax.jit(reading_all)(*hidden)[0]
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *others]


def _is_known(equation: Any) -> bool:
    name = equation.primitive.name
    dtypes = {atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}
    others = {str(dtype) for dtype in dtypes if dtype not in _NUMBERS}
    reduces_integers = name.startswith("reduce_") and all(d.kind in "biu" for d in dtypes)
    is_listed = name in _KNOWN.split() or name in _OF_KEYS.split() or reduces_integers
    return is_listed and others <= {"key<fry>"}


def _replacement(equation: Any) -> Callable[..., Array] | None:
    params = equation.params
    if equation.primitive.name not in _SCATTERS:
        return reductions.written_out(equation, _LARGEST_ARRAY, 4 * _LARGEST_ARRAY)
    is_applied = equation.primitive.name == "scatter" and jaxprs.is_applied(params["update_jaxpr"])
    if is_applied or equation.invars[0].aval.dtype.kind == "b":
        return None
    return functools.partial(_scattered, _SCATTERS[equation.primitive.name], params)


def _scattered(
    combine: Callable[[Array, Array], Array],
    params: dict[str, Any],
    array: Array,
    indices: Array,
    terms: Array,
) -> Array:
    """A loop over the terms. Gathering the places themselves shows where each one goes."""
    if not (terms.size and array.size):
        return array
    axes = params["dimension_numbers"]
    places = jax.lax.gather(
        jnp.arange(array.size, dtype=jnp.int32).reshape(array.shape),
        indices,
        jax.lax.GatherDimensionNumbers(*axes),
        jaxprs.scatter_window(axes, array.ndim, terms.shape)[1],
        mode=params["mode"],
        fill_value=array.size,
    )

    def add(flat: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        old = jax.lax.dynamic_slice(flat, term[:1], (1,), allow_negative_indices=False)
        new = combine(old, term[1][None])
        return jax.lax.dynamic_update_slice(flat, new, term[:1], allow_negative_indices=False), None

    # One more entry takes the terms that are dropped.
    flat, _ = jax.lax.scan(add, jnp.pad(array.ravel(), (0, 1)), (places.ravel(), terms.ravel()))
    return flat[:-1].reshape(array.shape)
