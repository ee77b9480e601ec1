"""Traces the solver over the user's code, and notes all that it saw of that code.

The solver's jaxpr then serves any other code that traces the same. The numbers which that code
closes over are holes in it, to be filled at each call.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from epsmd_jax._src.backends import walker
from epsmd_jax._src.backends.user_code import Request, UserCode, listener
from epsmd_jax._src.support import PyTree

Summary = Callable[[Any], Hashable]

_hole = core.Primitive("closed_over")
_hole.def_abstract_eval(lambda *, kind, number: kind)


class Recording(NamedTuple):
    """Attributes:
    calls: For each request, what the function traced to, and the hole for each of its numbers.
    guards: For each hole whose value shaped the program, a summary and what it gave.
    """

    calls: dict[Request, tuple[Hashable, list[int]]]
    guards: dict[tuple[int, Summary], Hashable]

    def fillings(self, code: UserCode) -> list[Any] | None:
        """The values for the holes, or `None` if the solver would trace otherwise on this code."""
        holes = _Holes()
        for request, seen in self.calls.items():
            try:
                trace, numbers = code.trace(request)
            except Exception:  # The solver meets it again, and explains it.
                return None
            if (trace.key, holes.place(numbers)) != seen:
                return None
        same = all(summary(holes.values[n]) == seen for (n, summary), seen in self.guards.items())
        return holes.values if same else None


class _Holes:
    def __init__(self) -> None:
        self.values: list[Any] = []
        self._places: dict[Hashable, int] = {}

    def place(self, numbers: list[tuple[Hashable, Any]]) -> list[int]:
        for label, value in numbers:
            if label not in self._places:
                self._places[label] = len(self.values)
                self.values.append(value)
        return [self._places[label] for label, _ in numbers]


class _Recorder:
    def __init__(self, code: UserCode) -> None:
        self.code, self.record, self.holes = code, Recording({}, {}), _Holes()
        self.tracers: list[Any] = []
        with core.take_current_trace() as outermost:
            self._outermost = outermost

    def call(self, slot: int, arguments: tuple[Any, ...]) -> PyTree:
        form, inputs = self.code.split(arguments)
        settings = jax.default_matmul_precision.value, jax.sharding.get_abstract_mesh()
        request = Request(slot, form, tuple(map(jax.typeof, inputs)), *settings)
        trace, numbers = self.code.trace(request)
        if request not in self.record.calls:
            self.record.calls[request] = trace.key, self.holes.place(numbers)
            self._make_holes(trace.jaxpr.invars[: len(numbers)], self.record.calls[request][1])
        constants = [self.tracers[place] for place in self.record.calls[request][1]]
        return self.code.join(
            trace.outputs, jax.core.eval_jaxpr(trace.jaxpr, (), *constants, *inputs)
        )

    def _make_holes(self, variables: Sequence[Any], places: list[int]) -> None:
        # Made outside every loop and call, they are all in the jaxpr's top level.
        with core.set_current_trace(self._outermost):
            for variable, place in zip(variables, places, strict=True):
                if place == len(self.tracers):
                    self.tracers.append(_hole.bind(kind=variable.aval, number=place))


def recorded(function: Callable[[], PyTree], code: UserCode) -> tuple[PyTree, Recording, list[Any]]:
    """`function()` as the whole of a trace, its record, and the present values for its holes."""
    recorder = _Recorder(code)
    token = listener.set(recorder)
    try:
        return function(), recorder.record, recorder.holes.values
    finally:
        listener.reset(token)


def holes(jaxpr: Any) -> list[Any]:
    """Their types, in order."""
    return [equation.params["kind"] for equation in jaxpr.eqns if equation.primitive is _hole]


def filling(values: Sequence[Any], rule: walker.Rule) -> walker.Rule:
    """`rule`, with these values in the holes."""
    return lambda equation, inputs: (
        [values[equation.params["number"]]]
        if equation.primitive is _hole
        else rule(equation, inputs)
    )


def guarded_value(constant: Any, summary: Summary) -> Any:
    """A hole's present value, for a program that holds while its `summary` stays the same.

    Anything but a hole comes back as it is.
    """
    recorder = listener.get(None)
    for place, tracer in enumerate(getattr(recorder, "tracers", ())):
        if tracer is constant and not isinstance(recorder.holes.values[place], jax.core.Tracer):
            recorder.record.guards[place, summary] = summary(recorder.holes.values[place])
            return recorder.holes.values[place]
    return constant
