"""The one walker of jaxprs. Each rewrite, and the translation to NumPy, is a rule for it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

# From an equation and the values of its inputs to those of its outputs.
Rule = Callable[[Any, list[Any]], Sequence[Any]]

# The parameters that hold a primitive's jaxprs.
_CALLS = {
    **dict.fromkeys(("jit", "remat2"), ("jaxpr",)),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), ("call_jaxpr",)),
    "custom_vmap_call": ("call",),
}
BODIES = _CALLS | {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}


def opened(program: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr, closed or not, as the bare one and its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def bind(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """The rule that changes nothing."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def has_older_bits(equation: Any) -> bool:
    """Whether it draws under `threefry_partitionable(False)`, which may hold for it alone."""
    if not equation.primitive.name.startswith("random_"):
        return False
    with equation.ctx.manager:
        return not jax.threefry_partitionable.value


def walk(
    program: Any, inputs: Sequence[Any], rule: Rule, constants: Sequence[Any] | None = None
) -> list[Any]:
    """Runs a jaxpr by `rule`, on its own `constants` unless others are given."""
    jaxpr, own = opened(program)
    given = [*(own if constants is None else constants), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def equations(program: Any) -> Iterator[Any]:
    """Every equation, those of calls and loops included."""
    for equation in opened(program)[0].eqns:
        yield from within(equation)


def within(equation: Any) -> Iterator[Any]:
    """Itself, and then every equation of its bodies."""
    yield equation
    for inner in core.jaxprs_in_params(equation.params):
        yield from equations(inner)


def callee(equation: Any, inputs: Sequence[Any]) -> tuple[Any, Sequence[Any]] | None:
    """If the equation's value is that of another jaxpr: that jaxpr, and its inputs."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        solver_inputs = [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]]
        return params["jaxprs"].solve, solver_inputs
    return (params[_CALLS[name][0]], inputs) if name in _CALLS else None


def function_name(program: Any) -> str:
    """That of the Python function which was traced to it."""
    return opened(program)[0].debug_info.func_name


def while_inputs(equation: Any, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of the test, those of the body, and what is carried."""
    tests = equation.params["cond_nconsts"]
    fixed = tests + equation.params["body_nconsts"]
    return inputs[:tests], inputs[tests:fixed], inputs[fixed:]


def scan_inputs(equation: Any, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants, what is carried, and what is scanned over."""
    body = opened(equation.params["jaxpr"])[0]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    end = unstacked(equation.invars, body.invars)
    fixed = end - unstacked(equation.outvars, body.outvars)
    return inputs[:fixed], inputs[fixed:end], inputs[end:]
