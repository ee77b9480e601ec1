"""Questions about the program that a function traces to."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from epsmd_jax._src.backends import walker
from epsmd_jax._src.support import PyTree

SURROGATE, UNROUNDED = "_with_surrogate", "_unrounded"
WHOLE_RUN = "whole_run"
STAGE_WIDTH, STAGE_ANSWER = "_stage_width", "_stage_answer"
# Plain calls, and functions with a derivative rule whose body is still their plain definition.
_WRITTEN_OUT = ("jit", UNROUNDED, "remat2", "relu", "relu6")
_ROUGH = re.compile(
    ".*(max|min|callback|custom_|ffi).*|abs|sign|clamp|[lg][te]|sort|top_k|floor|ceil|round|rem|"
    "eigh?|svd|sqrt|while|cond"
)
PIECEWISE_CONSTANT = {"lt", "le", "gt", "ge", "sign", "round", "floor", "ceil", "argmax", "argmin"}
_ENTRYWISE = """abs add convert_element_type cos div eq exp integer_pow log max min mul neg pow
    select_n sin sqrt square sub tanh"""


def name_of(equation: Any) -> str:
    """The primitive's name, but for the calls that we leave as marks."""
    mark = equation.params.get("name")
    is_ours = mark in (SURROGATE, UNROUNDED, STAGE_WIDTH, STAGE_ANSWER)
    return mark if is_ours else equation.primitive.name


def primitives(function: Callable[..., PyTree], *example: Any) -> set[str]:
    traced = jax.make_jaxpr(function)(*example)
    return set(map(name_of, walker.equations(traced)))


def largest_array(program: Any) -> int:
    """The size of the largest array that it computes."""
    results = (variable for equation in walker.equations(program) for variable in equation.outvars)
    return max([1, *(getattr(result.aval, "size", 1) for result in results)])


def has_forward_mode(names: set[str]) -> bool:
    """For a function made of these primitives."""
    return not any(
        "custom_vjp" in name or "callback" in name for name in names - {"debug_callback"}
    )


def is_smooth(names: set[str]) -> bool:
    """Whether a function made of these primitives can have no kink and no jump."""
    return not any(map(_ROUGH.fullmatch, names))


def is_applied(update: Any) -> bool:
    """Whether a scatter's `update_jaxpr` is from `.at[].apply`, and not a plain `.at[].set`."""
    return update is not None and update.outvars[0] is not update.invars[-1]


def scatter_window(axes: Any, rank: int, terms: tuple[int, ...]) -> tuple[Any, Any]:
    """The operand's axes that a scatter's window spans, and its size along each of them all."""
    dropped = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    spanned = tuple(axis for axis in range(rank) if axis not in dropped)
    sizes = dict(zip(spanned, (terms[axis] for axis in axes.update_window_dims), strict=True))
    return spanned, tuple(sizes.get(axis, 1) for axis in range(rank))


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _is_plain_call(equation: Any, *_: Any) -> bool:
    name = name_of(equation)
    if name == "custom_jvp_call":
        name = walker.function_name(equation.params["call_jaxpr"])
    return name in _WRITTEN_OUT


def flat_trace(
    function: Callable[..., PyTree], *example: Any, opens: Callable[..., bool] = _is_plain_call
) -> tuple[Any, Any]:
    """The closed jaxpr of `function` with its calls written out, and its output's structure.

    `opens` picks those calls, from the equation, its inputs and the function's own.
    """

    def flat(leaves: list[Any]) -> list[Any]:
        def inline(equation: Any, inputs: list[Any]) -> Sequence[Any]:
            called = walker.callee(equation, inputs)
            if called and opens(equation, inputs, leaves):
                return walker.walk(*called, inline)
            return walker.bind(equation, inputs)

        return walker.walk(nested, leaves, inline)

    nested, shape = jax.make_jaxpr(function, return_shape=True)(*example)
    return jax.make_jaxpr(flat)(jax.tree.leaves(example)), jax.tree.structure(shape)


def reached_from(jaxpr: Any, sources: Sequence[Any], through_all: bool = False) -> set[Any]:
    """The variables that depend on `sources`; by default, other than through `stop_gradient`."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        passes = through_all or equation.primitive.name != "stop_gradient"
        if passes and reached.intersection(variables(equation.invars)):
            reached.update(equation.outvars)
    return reached


def with_constants_as_inputs(traced: Any) -> Any:
    """A closed jaxpr that holds no value, and takes those of `traced.consts` first."""
    jaxpr = traced.jaxpr
    bare = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return core.ClosedJaxpr(bare, ())


def pruned(traced: Any) -> Any:
    """A closed jaxpr without the work that its outputs do not need, in branches and scans too."""
    bare, fixed = with_constants_as_inputs(traced).jaxpr, len(traced.consts)
    live, _ = partial_eval.dce_jaxpr(bare, [True] * len(bare.outvars), instantiate=True)
    live = live.replace(constvars=live.invars[:fixed], invars=live.invars[fixed:])
    return core.ClosedJaxpr(live, traced.consts)


def values_only(traced: Any) -> Any:
    """`pruned`, and without what it only prints."""
    silent = [equation for equation in traced.jaxpr.eqns if equation.outvars]
    return pruned(traced.replace(jaxpr=traced.jaxpr.replace(eqns=silent)))


def without_dead_code(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """`function(*arguments)`, by its `pruned` jaxpr."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = walker.walk(pruned(traced), jax.tree.leaves(arguments), walker.bind)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


def merging(rule: walker.Rule) -> walker.Rule:
    """`rule`, applied only once to equations that compute the same thing."""
    done: dict[Hashable, tuple[Sequence[Any], list[Any]]] = {}

    def once(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        key = _identity(equation, inputs)
        if key is None or key not in done:
            done[key] = rule(equation, inputs), inputs  # Kept, so that no other takes their ids.
        return done[key][0]

    return once


def share_subexpressions(function: Callable[[PyTree], PyTree], x: PyTree) -> Callable[..., PyTree]:
    """`function`, with repeated work merged before it is differentiated.

    The objective and the constraints usually run one model on one batch. XLA merges the two forward
    passes, but not the two backward ones, whose inputs differ.
    """
    traced, shape = jax.make_jaxpr(function, return_shape=True)(x)
    structure: Any = jax.tree.structure(shape)
    return lambda z: structure.unflatten(
        walker.walk(traced, jax.tree.leaves(z), merging(walker.bind))
    )


def _identity(equation: Any, inputs: Sequence[Any]) -> Hashable:
    if equation.effects or "callback" in equation.primitive.name:
        return None

    def source(atom: Any, value: Any) -> Hashable:
        literal = next((a for a in (value, atom) if isinstance(a, core.Literal)), None)
        return id(value) if literal is None else (literal.aval, np.asarray(literal.val).tobytes())

    operation = equation.primitive, walker.has_older_bits(equation), *equation.params.items()
    key = *operation, *map(source, equation.invars, inputs)
    try:
        hash(key)
    except TypeError:
        return None
    return key


def is_entrywise(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether each output depends on one entry of `x` alone, as for `x² − 1`."""
    jaxpr = values_only(flat_trace(function, x)[0]).jaxpr
    origins: dict[Any, Any] = {variable: variable for variable in jaxpr.invars}
    for equation in jaxpr.eqns:
        name, sources = equation.primitive.name, variables(equation.invars)
        found = tuple(origins[source] for source in sources if source in origins)
        if not found:
            continue
        if name in ("slice", "reshape", "squeeze", "transpose", "concatenate"):
            origins[equation.outvars[0]] = (name, str(equation.params), found)
        elif name in _ENTRYWISE.split() and len(set(found)) == 1:
            origins[equation.outvars[0]] = found[0]
        else:
            return False
    return True
