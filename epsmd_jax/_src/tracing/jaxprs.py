"""Reading the program that a user's function traces to."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from epsmd_jax._src.support.tree import PyTree

Rule = Callable[[Any, list[Any]], Sequence[Any]]

SURROGATE = "_with_surrogate"
# Functions with a derivative rule of their own, whose body is still their plain definition.
_PLAIN_BODIES = ("relu", "relu6")
_ENTRYWISE = [
    "abs",
    "add",
    "convert_element_type",
    "cos",
    "div",
    "exp",
    "integer_pow",
    "log",
    "max",
    "min",
    "mul",
    "neg",
    "pow",
    "sin",
    "sqrt",
    "square",
    "sub",
    "tanh",
    "eq",
    "select_n",
]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those of calls and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def name_of(equation: Any) -> str:
    """The primitive's name, but for the call that `with_surrogate` leaves as its mark."""
    return SURROGATE if equation.params.get("name") == SURROGATE else equation.primitive.name


def primitives(function: Callable[..., PyTree], *example: Any) -> set[str]:
    traced = jax.make_jaxpr(function)(*example)
    return set(map(name_of, equations(traced.jaxpr)))


def largest_result(function: Callable[..., PyTree], *example: Any) -> int:
    """The size of the largest array that it computes."""
    results = (v for e in equations(jax.make_jaxpr(function)(*example).jaxpr) for v in e.outvars)
    return max([1, *(getattr(result.aval, "size", 1) for result in results)])


def has_forward_mode(names: set[str]) -> bool:
    """For a function made of these primitives."""
    return not any(
        "custom_vjp" in name or "callback" in name for name in names - {"debug_callback"}
    )


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def bind(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """What the equation computes, as a list."""
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def interpret(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """Runs a jaxpr with `rule` in place of `bind`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = rule(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _bind_inline(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    name, params = name_of(equation), equation.params
    body = params.get("jaxpr") if name in ("jit", "remat2") else None
    if name == "custom_jvp_call":
        called = params["call_jaxpr"]
        body = called if called.jaxpr.debug_info.func_name in _PLAIN_BODIES else None
    if body is None:
        return bind(equation, inputs)
    return interpret(
        getattr(body, "jaxpr", body), getattr(body, "consts", ()), inputs, _bind_inline
    )


def flat_trace(function: Callable[..., PyTree], *example: Any) -> tuple[Any, Any]:
    """The closed jaxpr of `function` with its calls written out, and its output's structure."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*example)
    flat = jax.make_jaxpr(
        lambda leaves: interpret(traced.jaxpr, traced.consts, leaves, _bind_inline)
    )
    return flat(jax.tree.leaves(example)), jax.tree.structure(shape)


def reached_from(jaxpr: Any, sources: Sequence[Any]) -> set[Any]:
    """The variables that depend on `sources`, other than through `stop_gradient`."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if equation.primitive.name != "stop_gradient" and reached.intersection(
            variables(equation.invars)
        ):
            reached.update(equation.outvars)
    return reached


def needed_by_outputs(jaxpr: Any) -> set[Any]:
    """The variables on which the outputs depend, other than through `stop_gradient`."""
    needed = set(variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name != "stop_gradient" and needed.intersection(equation.outvars):
            needed.update(variables(equation.invars))
    return needed


def pruned(traced: Any) -> Any:
    """A closed jaxpr without the equations that its outputs do not need."""
    needed, kept = set(variables(traced.jaxpr.outvars)), []
    for equation in reversed(traced.jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(variables(equation.invars))
            kept.append(equation)
    return traced.replace(jaxpr=traced.jaxpr.replace(eqns=kept[::-1]))


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    body = equation.params["jaxpr"].jaxpr

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, body.outvars)
    return unstacked(equation.invars, body.invars) - carried, carried


def is_entrywise(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether each output depends on one entry of `x` alone, as for `x² − 1`."""
    jaxpr = pruned(flat_trace(function, x)[0]).jaxpr
    origins: dict[Any, Any] = {variable: variable for variable in jaxpr.invars}
    for equation in jaxpr.eqns:
        name, sources = equation.primitive.name, variables(equation.invars)
        found = tuple(origins[source] for source in sources if source in origins)
        if not found:
            continue
        if name in ("slice", "reshape", "squeeze", "transpose", "concatenate"):
            origins[equation.outvars[0]] = (name, str(equation.params), found)
        elif name in _ENTRYWISE and len(set(found)) == 1:
            origins[equation.outvars[0]] = found[0]
        else:
            return False
    return True
