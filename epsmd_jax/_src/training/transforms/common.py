"""What the optax transformations share: constraints on parameters, and updates that land."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.backends.manual_axes import varying_axes
from epsmd_jax._src.backends.meshes import explicit_mesh
from epsmd_jax._src.backends.programs import Memory, is_plain_function, program
from epsmd_jax._src.domains import Domain
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.oracles import Expectation, Minibatch, take_rows
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.support import PyTree, Scalar, checks, tree
from epsmd_jax._src.support.staging import Node, is_number, is_staging, when_any
from epsmd_jax._src.training.multipliers import Limits, default_patience

Constraint = Callable[..., PyTree] | None

_ROUND_OFFS = 8
_EXTRAS = ("constraint_args", "constraint_values", "rows")


class Options(NamedTuple):
    """Those of `add_exact_penalty`, as the user gave them."""

    patience: Scalar | None
    max_penalty: Scalar | None
    multiplier_rate: Scalar

    def checked(self) -> Self:
        given = ((name, value) for name, value in self._asdict().items() if value is not None)
        checks.enforce([checks.non_negative(*pair) for pair in given])
        return self

    def limits(self, layout: Layout, x: PyTree) -> Limits:
        patience = default_patience(layout, x) if self.patience is None else self.patience
        limits = Limits(patience, self.max_penalty, self.multiplier_rate)
        dtype = tree.dtype(widen(x))
        return jax.tree.map(lambda number: jnp.asarray(number, dtype), limits)


def constraint_problem(eq: Constraint, ineq: Constraint) -> Problem:
    for name, function in (("eq", eq), ("ineq", ineq)):
        if isinstance(function, Expectation | Minibatch):
            raise TypeError(
                f"In an optax loop `{name}` must be a plain function, since the loop draws the "
                "batches: pass each as `update(..., constraint_args=(batch,))`."
            )
    return Problem(lambda *_: 0.0, eq=eq, ineq=ineq)


def widen(params: PyTree) -> PyTree:
    """At least float32, in which sums and multipliers keep their digits."""
    if not jax.tree.leaves(params):
        return params
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("The parameters must be real; split a complex array into two real ones.")
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(tree.dtype(params), jnp.float32)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)


def only_link(state: Any, kinds: tuple[type, ...], wanted: str) -> Any:
    """That link's state, with bare arrays in its own fields. Flax wraps each in a variable."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds))
    links: list[Any] = [node for node in nodes if isinstance(node, kinds)]
    if len(links) != 1:
        raise ValueError(
            f"`state` must hold one {wanted}, but holds {len(links)}. Of several, pass that "
            "link's own state."
        )

    def bare(field: Any) -> Any:
        leaves = jax.tree.leaves(field)
        return (
            tuple(leaves) if isinstance(field, tuple) else leaves[0] if len(leaves) == 1 else field
        )

    return links[0]._make(map(bare, links[0]))


def by_kind(values: Any, need: str) -> tuple[PyTree, PyTree]:
    """The equalities and the inequalities. `need` begins the message for anything else."""
    if not isinstance(values, dict) or values.keys() - {"eq", "ineq"}:
        raise TypeError(f"{need}: `{{'eq': ..., 'ineq': ...}}`; got {values!r}.")
    return values.get("eq"), values.get("ineq")


def require_params(params: PyTree, name: str) -> None:
    if params is None:
        raise ValueError(f"`{name}` needs the parameters: call `update(updates, state, params)`.")


@dataclasses.dataclass
class BoundConstraints:
    """The constraints as a function of widened parameters, which they see in their own dtype."""

    problem: Problem
    params: PyTree
    args: Any

    def __post_init__(self) -> None:
        self._model = Model(self.problem, checks.as_args(self.args), self.params)
        self._model.dtype = tree.dtype(widen(self.params))
        self.layout = self._model.layout

    def __call__(self, x: PyTree) -> Array:
        return self._model.constraints(tree.cast_like(x, self.params), {})


def warn_of_rows(constraints: BoundConstraints) -> None:
    """With a value for each row of a batch, the next batch's rows would inherit its multipliers."""
    args = checks.as_args(constraints.args)
    lengths = {
        jnp.shape(leaf)[0] for leaf in jax.tree.leaves(args) if is_number(leaf) and jnp.ndim(leaf)
    }
    if len(lengths) != 1 or not any(
        shape[:1] == tuple(lengths) for shape in constraints.layout.shapes
    ):
        return
    doubled = take_rows(args, jnp.zeros(2 * max(lengths), jnp.int32))
    try:
        layout = BoundConstraints(constraints.problem, constraints.params, doubled).layout
    except (TypeError, ValueError):  # Its length is tied to the parameters', so it is no batch.
        return
    if layout != constraints.layout:
        warnings.warn(
            "A constraint returns a value for each row of `constraint_args`. Unless those are the "
            "same rows at every update, wrap it in `PerRow(fn, size)`.",
            stacklevel=3,
        )


def first_dual(domain: Domain, params: PyTree) -> PyTree:
    # `optax.tree_map_params` calls `init` with a placeholder that has no leaves.
    return domain._first_dual(widen(params)) if jax.tree.leaves(params) else params


def current_dual(domain: Domain, stored: PyTree, params: PyTree) -> PyTree:
    """The stored dual point, unless the parameters have been replaced by more than round-off."""
    x, eps = widen(params), max(map(tree.eps, jax.tree.leaves(params)))
    apart = tree.max_abs(tree.sub(domain.mirror(stored), x)) > _ROUND_OFFS * eps * tree.max_abs(x)
    return when_any(apart, lambda: domain._first_dual(x), stored)


def _representable(domain: Domain, target: PyTree, params: PyTree) -> PyTree:
    """`target` as the parameters can hold it, rounded into X where a bound lies between two."""
    held = jax.lax.stop_gradient(tree.cast_like(target, params))
    if not domain._is_separable or jax.tree.all(
        jax.tree.map(lambda a, b: a.dtype == b.dtype, held, target)
    ):
        return target

    def inwards(exact: Array, near: Array, inside: Array) -> Array:
        side = jnp.where(inside > near, jnp.inf, -jnp.inf).astype(near.dtype)
        return jnp.where(inside == near, exact, jnp.nextafter(near, side))

    return jax.tree.map(inwards, target, held, domain.project(widen(held)))


def update_towards(domain: Domain, target: PyTree, params: PyTree, like: PyTree) -> PyTree:
    """`target − params` in the dtype of `like`, shortened where round-off would overshoot X."""

    def difference(target: Array, param: Array, like: Array) -> Array:
        update = (target - param).astype(like.dtype)
        landed = (param + update).astype(param.dtype)
        overshot = (landed - target.astype(param.dtype)) * jnp.sign(update) > 0
        return jnp.where(overshot, update * (1 - jnp.finfo(like.dtype).eps), update).astype(
            like.dtype
        )

    return jax.tree.map(difference, _representable(domain, target, params), params, like)


def transformation(
    init: Callable[[PyTree], Any], update: Callable[..., Any], *functions: Any
) -> optax.GradientTransformationExtraArgs:
    """Its `update` compiles once outside `jit`, and crosses meshes as `solve` does.

    It is traced anew at each such call if one of the user's `functions` is an object, which may
    have been edited.
    """
    memory = Memory(across_calls=True)
    is_editable = not all(map(is_plain_function, filter(callable, functions)))

    def unshared(params: PyTree) -> Any:
        """Each leaf has a buffer of its own, so that it can be donated beside the parameters."""
        state = init(params) if explicit_mesh(params) is None else _staged(_Link(init), params)
        return jax.tree.map(jnp.copy, state)

    def standard(updates: PyTree, state: Any, params: PyTree, given: dict[str, Any]) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            return update(
                updates, state, params, **jax.tree.map(_unwrapped, given, is_leaf=_is_whole)
            )

    def wrapper(updates: PyTree, state: Any, params: PyTree = None, **extras: Any) -> Any:
        given: Any = {name: extras[name] for name in _EXTRAS if name in extras}
        is_spread = explicit_mesh((updates, params)) is not None or varying_axes((updates, params))
        if is_staging() and not is_spread:
            return standard(updates, state, params, given)
        # A Python integer may set a shape, so it is not traced.
        given = jax.tree.map(lambda leaf: _Whole(leaf) if type(leaf) is int else leaf, given)
        with contextlib.nullcontext() if is_editable else memory.in_use():
            return _staged(_Link(standard), updates, state, params, given)

    return optax.GradientTransformationExtraArgs(unshared, wrapper)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Whole:
    value: int


def _is_whole(leaf: Any) -> bool:
    return isinstance(leaf, _Whole)


def _unwrapped(leaf: Any) -> Any:
    return leaf.value if _is_whole(leaf) else leaf


@dataclasses.dataclass(frozen=True, eq=False)
class _Link(Node):
    function: Callable[..., Any]

    _code = ("function",)


@program()
def _staged(link: _Link, *inputs: Any) -> Any:
    return link.function(*inputs)
