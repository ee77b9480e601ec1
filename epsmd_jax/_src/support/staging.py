"""How our objects cross `jit` and `vmap`: numbers are traced, structure is static."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, ClassVar, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

from epsmd_jax._src.support import PyTree, hints


class _Ending(Protocol):
    @property
    def done(self) -> Array: ...


Output = TypeVar("Output")
Search = TypeVar("Search", bound=_Ending)

_SELDOM, _FEW_TURNS = 0.2, 2


class _Same:
    """Stands in a key for an object that has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def as_hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


class Node:
    """Makes each subclass a pytree of its attributes.

    Strings, flags, plain functions and the attributes named in `_static` are structure; the rest
    are children. Unflattening skips `__init__`, so checks never see JAX's placeholders.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _code: ClassVar[tuple[str, ...]] = ()  # The attributes that may hold the user's functions.
    _overridable: ClassVar[tuple[str, ...]] = ()  # The methods that a user's subclass may write.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _is_structure(self, name: str, value: Any) -> bool:
        if name in vars(self).get("_children", ()):  # `tree.map` may put anything in a child.
            return False
        is_function = callable(value) and jax.tree_util.all_leaves([value])
        return name in self._static or is_function or isinstance(value, str | bool)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        children: dict[str, Any] = {}
        static: dict[str, Any] = {}
        for name, value in sorted(vars(self).items()):
            if name != "_children":
                (static if self._is_structure(name, value) else children)[name] = value
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in children.items()]
        return keyed, (tuple(children), tuple((n, as_hashable(v)) for n, v in static.items()))

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, static = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True), _children=names)
        vars(node).update((n, v.value if isinstance(v, _Same) else v) for n, v in static)
        return node

    def _invoke(self, name: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Calls a function of the user's that the attribute `name` holds."""
        return function(*args, **kwargs)

    def _replace(self, **changes: Any) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, Array | jax.ShapeDtypeStruct | float | int) and not isinstance(
        leaf, bool
    )


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def hoist_constants(
    function: Callable[..., Output], *example: Any
) -> tuple[Callable[..., Output], list[Array]]:
    """Returns `(pure, constants)` with `pure(constants, *example) == function(*example)`.

    Unlike `jax.closure_convert` it hoists integers and keys too, so `pure` holds no tracer.
    """
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*example)
    # From JAX 0.12 a jaxpr holds its constants' values, until its `constvars` are replaced.
    jaxpr = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)
    structure = jax.tree.structure(shape)

    def pure(constants: list[Array], *arguments: Any) -> Output:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return pure, list(traced.consts)


def is_plain() -> bool:
    """Whether this is outside `jit`, `vmap`, `grad` and every other transformation."""
    here = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == core.get_opaque_trace_state()


def is_staging() -> bool:
    """Whether operations here are being recorded for a compiler, and not run."""
    return not is_plain() and is_traced(jax.lax.stop_gradient(np.False_) | jnp.bool_(False))


def batch_max(value: Array) -> Array:
    """The largest flag or count over all enclosing `vmap`s, as an unbatched array.

    A loop or branch that depends on this alone stays real control flow under `vmap`.
    """
    return _batch_max.bind(value)


def _over_the_batch(values: Sequence[Array], axes: Sequence[int]) -> tuple[Array, None]:
    return batch_max(jnp.max(values[0], axes[0], initial=values[0].dtype.type(0))), None


_batch_max = core.Primitive("batch_max")
_batch_max.def_impl(lambda value: value)
_batch_max.def_abstract_eval(lambda kind: kind)
batching.primitive_batchers[_batch_max] = _over_the_batch
mlir.register_lowering(_batch_max, lambda _, value: [value])


def when_any(needed: Array, compute: Callable[[], Output], otherwise: Output) -> Output:
    """`compute() if needed else otherwise`, skipped under `vmap` when no member needs it."""

    def chosen() -> Output:
        return jax.tree.map(functools.partial(jnp.where, needed), compute(), otherwise)

    with hints.repeats(_SELDOM):
        return jax.lax.cond(batch_max(needed), chosen, lambda: otherwise)


def until_all_done(advance: Callable[[Search], Search], start: Search) -> Search:
    """Repeats `advance` until the state is `done`, in every member of a batch.

    `advance` must keep the answer of a member that is done. That saves the copy of the whole
    state that `vmap` makes at each turn of a `while_loop`.
    """
    with hints.repeats(_FEW_TURNS):
        return jax.lax.while_loop(lambda state: batch_max(~state.done), advance, start)
