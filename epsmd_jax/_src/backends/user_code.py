"""Takes the user's code out of an entrance's arguments, and traces it by itself.

What is left holds no function or object of theirs, and so can be the key of a program.
"""

import contextvars
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from epsmd_jax._src.backends import walker
from epsmd_jax._src.backends.fingerprint import fingerprint
from epsmd_jax._src.support import PyTree
from epsmd_jax._src.support.staging import Node, is_number

# What answers a `Proxy`: it has `code`, and `call(slot, arguments)`.
listener: contextvars.ContextVar[Any] = contextvars.ContextVar("listener")


class Proxy(Node):
    """Takes the place of a function of the user's, and holds its numbers if it was a pytree."""

    _static = ("slot",)

    def __init__(self, slot: int, numbers: list[Any]) -> None:
        self.slot, self.numbers = slot, numbers

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        return listener.get().call(self.slot, (self.numbers, args, kwargs))

    @property
    def __wrapped__(self) -> Any:
        """For `inspect.signature`."""
        return listener.get().code.objects[self.slot]


class Form(NamedTuple):
    """A pytree without its numbers, each of which leaves `None` or its type among the `leaves`."""

    structure: Any
    leaves: tuple[Hashable, ...]


class _Slot(NamedTuple):
    """Stands for an object of the user's."""

    number: int


class Request(NamedTuple):
    """One way in which the solver calls a function, with the settings that shape its trace."""

    slot: int
    form: Form
    kinds: tuple[Any, ...]
    precision: str | None
    mesh: Any


class Trace(NamedTuple):
    """A function's program. Its first inputs are the numbers that it closes over."""

    jaxpr: Any
    outputs: Form

    @property
    def key(self) -> Hashable:
        return fingerprint(self.jaxpr), self.outputs


class UserCode:
    """Attributes:
    arguments: With a `Proxy` for each function.
    objects: By slot: the functions, and whatever else is neither a number nor plain text.
    """

    def __init__(self, arguments: PyTree) -> None:
        self.objects: list[Any] = []
        self._functions: dict[int, Callable[..., PyTree]] = {}
        self.traces: dict[Request, tuple[Trace, list[tuple[Hashable, Any]]]] = {}
        self.arguments = self._detached(arguments)
        leaves = jax.tree.leaves(self.arguments)
        self.objects += [leaf for leaf in leaves if not (is_number(leaf) or _is_plain(leaf))]

    @property
    def code(self) -> Self:
        return self

    def _detached(self, content: PyTree) -> PyTree:
        return jax.tree.map(
            lambda part: self._without_code(part) if _is_node(part) else part,
            content,
            is_leaf=_is_node,
        )

    def _without_code(self, node: Node) -> Node:
        if not (node._code or node._overridable):
            return node

        def proxy(name: str, part: Any) -> Any:
            if _is_node(part) or not callable(part):
                return part
            return self._proxy(part, functools.partial(node._invoke, name))

        parts = self._detached(vars(node))
        for name in node._code:
            parts[name] = jax.tree.map(
                functools.partial(proxy, name), parts[name], is_leaf=callable
            )
        for name in node._overridable:
            if not getattr(getattr(node, name), "__module__", "").startswith("epsmd_jax."):
                parts[name] = self._proxy(node, functools.partial(_call_method, name))
        # A proxy holds numbers, so what holds one is no longer structure.
        return node._replace(**parts | {"_children": (*parts.get("_children", ()), *node._code)})

    def _proxy(self, function: Any, invoke: Callable[..., PyTree]) -> Proxy:
        leaves, structure = jax.tree.flatten(function)

        def call(numbers: list[Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> PyTree:
            given = iter(numbers)
            own = [next(given) if is_number(leaf) else leaf for leaf in leaves]
            return invoke(jax.tree.unflatten(structure, own), *args, **kwargs)

        self._functions[len(self.objects)] = call
        self.objects.append(function)
        return Proxy(len(self.objects) - 1, list(filter(is_number, leaves)))

    def split(self, content: PyTree) -> tuple[Form, list[Any]]:
        """Its form, and its numbers."""
        leaves, structure = jax.tree.flatten(content)
        slots = {id(item): _Slot(slot) for slot, item in enumerate(self.objects)}
        form = (None if is_number(leaf) else slots.get(id(leaf), leaf) for leaf in leaves)
        return Form(structure, tuple(form)), list(filter(is_number, leaves))

    def join(self, form: Form, numbers: list[Any]) -> PyTree:
        given = iter(numbers)

        def leaf(kept: Hashable) -> Any:
            if isinstance(kept, _Slot):
                return self.objects[kept.number]
            return next(given) if kept is None else kept

        return jax.tree.unflatten(form.structure, map(leaf, form.leaves))

    def call(self, slot: int, arguments: tuple[Any, ...]) -> PyTree:
        return self._functions[slot](*arguments)

    def trace(self, request: Request) -> tuple[Trace, list[tuple[Hashable, Any]]]:
        """The function as it is now, and each number that it closes over, with a label."""
        if request not in self.traces:
            forms = []

            def flat(numbers: list[Any]) -> list[Any]:
                form, outputs = self.split(
                    self.call(request.slot, self.join(request.form, numbers))
                )
                forms.append(form)
                return outputs

            token = listener.set(self)
            try:
                with (
                    jax.numpy_dtype_promotion("standard"),
                    jax.default_matmul_precision(request.precision),
                    jax.sharding.use_abstract_mesh(request.mesh),
                ):
                    jaxpr, numbers = _with_numbers_as_inputs(
                        _without_refs(jax.make_jaxpr(flat)(request.kinds))
                    )
            finally:
                listener.reset(token)
            self.traces[request] = Trace(jaxpr, forms[0]), numbers
        return self.traces[request]


def _is_node(value: Any) -> bool:
    return isinstance(value, Node)


def _is_plain(value: Any) -> bool:
    return value is None or type(value) in (bool, str)


def _call_method(name: str, node: Node, *args: Any) -> PyTree:
    return getattr(node, name)(*args)


def _without_refs(traced: Any) -> Any:
    """The rewrites know only values. JAX has no public way to turn a `new_ref` into them."""
    own = (e.primitive.name == "new_ref" for e in walker.equations(traced))
    if not (traced.effects and any(own)):
        return traced
    from jax._src.state.discharge import discharge_state

    return discharge_state(traced)


def _with_numbers_as_inputs(traced: Any) -> tuple[Any, list[tuple[Hashable, Any]]]:
    """Numbers with equal labels are one input, so that two functions can still share their work."""
    jaxpr, constants = walker.opened(traced)
    numbers: list[tuple[Hashable, Any]] = [(id(value), value) for value in constants]
    variables, equations = list(jaxpr.constvars), []

    def lifted(atom: Any, *use: Hashable) -> Any:
        if not (jnp.issubdtype(atom.aval.dtype, jnp.inexact) and isinstance(atom, core.Literal)):
            return atom
        variables.append(core.Var(atom.aval))
        numbers.append(((atom.aval, np.asarray(atom.val).tobytes(), *use), atom.val))
        return variables[-1]

    for equation in jaxpr.eqns:
        use = equation.primitive, *(variable.aval for variable in equation.outvars)
        # An exponent is structure: it decides whether there is a kink, and how XLA computes it.
        count = 1 if equation.primitive.name == "pow" else len(equation.invars)
        inputs = [lifted(atom, place, *use) for place, atom in enumerate(equation.invars[:count])]
        equations.append(equation.replace(invars=[*inputs, *equation.invars[count:]]))
    outputs = [lifted(atom) for atom in jaxpr.outvars]
    return jaxpr.replace(
        constvars=[], invars=[*variables, *jaxpr.invars], eqns=equations, outvars=outputs
    ), numbers
