"""Which derivatives can be other than zero, from `asdex`."""

import importlib
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from epsmd_jax._src.linear.algebra import Functions
from epsmd_jax._src.support.snapshots import Snapshot, watching
from epsmd_jax._src.support.staging import is_key, is_traced
from epsmd_jax._src.tracing import jaxprs, walker

# Detection holds a Python set for each number, so a dense stretch would exhaust the memory.
_MOST_DEPENDENCIES = 5_000_000
_MOST_FOR_EACH_ENTRY = 50
_MIXING_ALONG_AXIS = ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "sort")
_MIXING_ALL = ("while", "fft", "cholesky", "triangular_solve", "custom_linear_solve", "eigh", "svd")
_INDEXING = ("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice")


class Patterns(NamedTuple):
    jacobian: scipy.sparse.csr_array
    hessian: scipy.sparse.csr_array


def has_extra() -> bool:
    """An installed asdex still fails to import under a JAX that is too new for it."""
    try:
        for name in ("asdex", "qdldl"):
            importlib.import_module(name)
    except ImportError:
        return False
    return True


def _derivatives(functions: Functions, like: Array) -> Any:
    """The jaxpr of `(w, λ) ↦ (c, ∇L)`, without the work that neither needs."""

    def both(point: Array, multipliers: Array) -> tuple[Array, Array]:
        (objective, values), pullback = jax.vjp(functions, point)
        return values, pullback((jnp.ones_like(objective), multipliers))[0]

    shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
    traced, _ = jaxprs.flat_trace(both, shape, jax.eval_shape(functions, shape)[1])
    return jaxprs.pruned(traced)


def _is_too_dense(traced: Any) -> bool:
    """A rough count of the entries of w on which each number depends, on average."""
    jaxpr = traced.jaxpr
    size = jaxpr.invars[0].aval.size
    counts = {jaxpr.invars[0]: 1.0}
    pairs = zip(jaxpr.constvars, traced.consts, strict=True)
    unknown = jaxprs.reached_from(jaxpr, [*jaxpr.invars, *(v for v, c in pairs if is_traced(c))])
    for equation in jaxpr.eqns:
        name, params, inputs = equation.primitive.name, equation.params, equation.invars
        count = max((counts.get(atom, 0) for atom in jaxprs.variables(inputs)), default=0)
        if not count or not equation.outvars:
            continue
        shape, output = inputs[0].aval.shape, equation.outvars[0].aval
        indices = [v for v in jaxprs.variables(inputs) if jnp.issubdtype(v.aval.dtype, jnp.integer)]
        if name.startswith("reduce_"):
            count *= math.prod(shape) / max(output.size, 1)
        elif name == "dot_general":
            count *= math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
        elif name in _MIXING_ALONG_AXIS:
            count *= shape[params.get("axis", params.get("dimension"))]
        elif name == "scan":
            count *= params["length"]
        elif name in _MIXING_ALL or (name in _INDEXING and unknown.intersection(indices)):
            count = size
        elif name in ("concatenate", "add_any", "pad", "scatter", "scatter-add"):
            total = sum(counts.get(v, 0) * v.aval.size for v in jaxprs.variables(inputs))
            count = min(count, total / max(output.size, 1))
        count = min(count, size)
        if count > _MOST_FOR_EACH_ENTRY and count * output.size > _MOST_DEPENDENCIES:
            return True
        counts.update(dict.fromkeys(equation.outvars, count))
    return False


def may_be_sparse(functions: Functions, like: Array) -> bool:
    return not _is_too_dense(_derivatives(functions, like))


class Program:
    """The derivatives' jaxpr, equal to another if their patterns must be."""

    def __init__(self, functions: Functions, like: Array) -> None:
        self._traced = _derivatives(functions, like)
        known = [None if is_traced(c) or is_key(c) else np.asarray(c) for c in self._traced.consts]
        with watching():
            self._key = Snapshot((str(self._traced.jaxpr), known))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def take_patterns(self) -> Patterns | None:
        """Of J and the Lagrangian's Hessian, if they can be had. It then drops its tracers."""
        traced, self._traced = self._traced, None
        return _detect(traced)


def _detect(traced: Any) -> Patterns | None:
    import asdex

    if _is_too_dense(traced):
        return None
    jaxpr, size = traced.jaxpr, traced.jaxpr.invars[0].aval.size
    open_places = [place for place, value in enumerate(traced.consts) if is_traced(value)]

    def stacked(point: Array, multipliers: Array, *unknown: Array) -> Array:
        given = dict(zip(open_places, unknown, strict=True))
        constants = [given.get(place, value) for place, value in enumerate(traced.consts)]
        return jnp.concatenate(
            walker.walk(jaxpr, (point, multipliers), _bind_folding_indices, constants)
        )

    kinds = [v.aval for v in (*jaxpr.invars, *(jaxpr.constvars[place] for place in open_places))]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = asdex.jacobian_sparsity(
                stacked, *(jnp.zeros(kind.shape, kind.dtype) for kind in kinds)
            )
    except NotImplementedError:  # An operation that asdex does not know.
        return None
    both = scipy.sparse.csr_array(
        (np.ones(len(found.rows), bool), (found.rows, found.cols)), found.shape
    )
    rows = both.shape[0] - size
    identity = scipy.sparse.eye_array(size, dtype=bool)
    return Patterns(both[:rows], scipy.sparse.csr_array(both[rows:] + both[rows:].T + identity))


def _bind_folding_indices(equation: Any, inputs: list[Any]) -> Any:
    """Works out indices now: asdex takes one that it cannot follow to reach every entry."""
    whole = all(not jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars)
    if whole and not is_traced(inputs):
        with jax.ensure_compile_time_eval():
            return walker.bind(equation, inputs)
    return walker.bind(equation, inputs)
