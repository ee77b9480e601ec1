"""Which derivatives can be other than zero, from `asdex`."""

import importlib
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.backends.fingerprint import digest, fingerprint
from epsmd_jax._src.backends.in_numpy.running import in_numpy
from epsmd_jax._src.backends.recording import guarded_value
from epsmd_jax._src.linear.kkt_solver import Functions
from epsmd_jax._src.support.staging import is_traced

# Detection holds a Python set for each number, so a dense stretch would exhaust the memory.
_MOST_DEPENDENCIES = 5_000_000
_MOST_FOR_EACH_ENTRY = 50
_MIXING_ALONG_AXIS = ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "sort")
_MIXING_ALL = ("while", "fft", "cholesky", "triangular_solve", "custom_linear_solve", "eigh", "svd")
_INDEXING = ("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice")


class Patterns(NamedTuple):
    jacobian: scipy.sparse.csr_array
    hessian: scipy.sparse.csr_array
    # From directions, in rows, to J's and the Hessian's true products with them at some point.
    products: Callable[[np.ndarray], list[np.ndarray]]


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
    return jaxprs.values_only(traced)


def _zeros_in(array: Any) -> Hashable:
    """Asdex reads a constant's zeros. One that has none is left unknown, and so may change."""
    return None if np.all(np.asarray(array)) else digest(array)


def _known_constants(traced: Any) -> list[Any]:
    """The constants, with the values of those closed-over ones that may shape the patterns."""
    jaxpr = traced.jaxpr
    varying = jaxprs.reached_from(jaxpr, jaxpr.invars, through_all=True)
    deciding = {v for v in jaxpr.constvars if not jnp.issubdtype(v.aval.dtype, jnp.inexact)}
    for equation in reversed(jaxpr.eqns):
        whole = any(not jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars)
        if deciding.intersection(equation.outvars) or (
            whole and not varying.intersection(equation.outvars)
        ):
            deciding.update(jaxprs.variables(equation.invars))

    def known(variable: Any, constant: Any) -> Any:
        if variable in deciding:
            return guarded_value(constant, digest)
        value = guarded_value(constant, _zeros_in)
        return constant if is_traced(value) or _zeros_in(value) is None else value

    # JAX would reuse its cast of a NumPy array that we kept, and so miss an edit of the array.
    values = map(known, jaxpr.constvars, traced.consts)
    return [np.array(value) if isinstance(value, np.ndarray) else value for value in values]


def _is_too_dense(jaxpr: Any, open_constants: list[Any]) -> bool:
    """A rough count of the entries of w on which each number depends, on average."""
    size = jaxpr.invars[0].aval.size
    counts = {jaxpr.invars[0]: 1.0}
    unknown = jaxprs.reached_from(jaxpr, [*jaxpr.invars, *open_constants])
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


class Program:
    """The derivatives' jaxpr, equal to another if their patterns must be."""

    def __init__(self, functions: Functions, like: Array) -> None:
        traced = _derivatives(functions, like)
        self._jaxpr = jaxpr = traced.jaxpr
        # If no value could make it sparse, none is looked at, and the program serves them all.
        constants = None if _is_too_dense(jaxpr, []) else _known_constants(traced)
        self._constants = [None if is_traced(c) else c for c in constants or ()]
        unknown = [v for v, c in zip(jaxpr.constvars, self._constants, strict=False) if c is None]
        self.may_be_sparse = constants is not None and not _is_too_dense(jaxpr, unknown)
        known = (c if c is None else digest(c) for c in self._constants)
        # From JAX 0.12 a jaxpr holds its constants' values, until its `constvars` are replaced.
        bare = jaxpr.replace(constvars=jaxpr.constvars)
        self._key = fingerprint(bare, with_rules=False), *known

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def take_patterns(self) -> Patterns | None:
        """Of J and the Lagrangian's Hessian, if they can be had. It then drops what it held."""
        held, self._jaxpr, self._constants = (self._jaxpr, self._constants), None, []
        return _detect(*held) if self.may_be_sparse else None


def _detect(jaxpr: Any, known: list[Any]) -> Patterns | None:
    import asdex

    size = jaxpr.invars[0].aval.size
    open_places = [place for place, value in enumerate(known) if value is None]

    def stacked(point: Array, multipliers: Array, *unknown: Array) -> Array:
        given = dict(zip(open_places, unknown, strict=True))
        constants = [given.get(place, value) for place, value in enumerate(known)]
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
        products = _true_products(stacked, kinds)
    except Exception:  # Whatever asdex cannot follow is solved without its pattern.
        return None
    both = scipy.sparse.csr_array(
        (np.ones(len(found.rows), bool), (found.rows, found.cols)), found.shape
    )
    rows = both.shape[0] - size
    identity = scipy.sparse.eye_array(size, dtype=bool)
    hessian = scipy.sparse.csr_array(both[rows:] + both[rows:].T + identity)
    return Patterns(both[:rows], hessian, lambda seeds: np.split(products(seeds), [rows], 1))


def _true_products(
    stacked: Callable[..., Array], kinds: list[Any]
) -> Callable[[np.ndarray], np.ndarray]:
    """At a point with no special value: it and every unknown number lie between 0.1 and 0.9."""
    random = np.random.default_rng(0)
    point, *others = (random.uniform(0.1, 0.9, kind.shape).astype(kind.dtype) for kind in kinds)

    def product(direction: Array, at: Array, *others: Array) -> Array:
        image, pullback = jax.vjp(lambda z: stacked(z, *others), at)
        return jax.vjp(pullback, image)[1]((direction,))[0]

    traced = jax.make_jaxpr(product)(point, point, *others)

    def products(directions: np.ndarray) -> np.ndarray:
        with jax.core.eval_context():
            run = in_numpy(traced, runs=0)
            return np.array([run([d, point, *others], [])[0] for d in directions])

    return products


def _bind_folding_indices(equation: Any, inputs: list[Any]) -> Any:
    """Works out indices now: asdex takes one that it cannot follow to reach every entry."""
    whole = all(not jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars)
    if whole and not is_traced(inputs):
        with jax.ensure_compile_time_eval():
            return walker.bind(equation, inputs)
    return walker.bind(equation, inputs)
