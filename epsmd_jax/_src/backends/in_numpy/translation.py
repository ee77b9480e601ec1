"""The walker's rule that writes a jaxpr out in Python, with Python's own loops and branches."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from epsmd_jax._src.backends import walker
from epsmd_jax._src.backends.in_numpy import pieces, rules
from epsmd_jax._src.backends.in_numpy.inner_runs import inner_runs
from epsmd_jax._src.backends.in_numpy.operation import Operation, full, kind_of
from epsmd_jax._src.backends.in_numpy.source import Source, Value, listed
from epsmd_jax._src.support import hints


class Translation:
    """Attributes:
    runs: How often the equation at hand is expected to run.
    """

    def __init__(self, source: Source, runs: float) -> None:
        self.source, self.runs, self._planner = source, runs, pieces.Planner()
        self._pieces: list[tuple[pieces.Piece, list[Value]]] = []
        self._compiled: dict[Hashable, Any] = {}

    def value(self, given: Any, aval: Any) -> Value:
        if isinstance(given, Value):
            return given
        shape, dtype = kind_of(aval)
        if aval.dtype == jax.dtypes.float0:
            return self.source.constant(np.False_, shape)
        return self.source.constant(np.array(pieces.to_numpy(given), dtype))

    def inline(self, program: Any, inputs: Sequence[Value], turns: float = 1) -> list[Value]:
        before, self.runs = self.runs, self.runs * turns
        outputs = walker.walk(program, inputs, self)
        self.runs = before
        atoms = walker.opened(program)[0].outvars
        return [self.value(given, atom.aval) for given, atom in zip(outputs, atoms, strict=True)]

    def whole(self, values: Sequence[Value]) -> list[Value]:
        return [full(self.source, value) for value in values]

    def settle_pieces(self) -> None:
        """Tells each piece which of its outputs the finished function reads."""
        for piece, outputs in self._pieces:
            piece.wanted = tuple(output in self.source.live for output in outputs)

    def __call__(self, equation: Any, given: list[Any]) -> Sequence[Value]:
        inputs = [self.value(*pair) for pair in zip(given, _avals(equation.invars), strict=True)]
        name = equation.primitive.name
        if name == "pure_callback":
            return self._callback(equation, inputs)
        if pieces.is_whole_run(equation):
            return self._unpacked(equation, inner_runs(equation, self._compiled), inputs)
        if on_host := hints.host_version(equation):
            return self._unpacked(equation, lambda *arrays: [on_host(*arrays)], inputs)
        if not pieces.has_body(equation):
            return self._by_rule(equation, inputs) or self._by_xla(equation, inputs)
        is_decided = name == "cond" and inputs[0].block is None
        if not is_decided and self._planner.is_worth_compiling(equation, self.runs):
            return self._by_xla(equation, inputs)
        if called := walker.callee(equation, inputs):
            return self.inline(*called)
        return getattr(self, f"_{name}")(equation, inputs)

    def _by_rule(self, equation: Any, inputs: list[Value]) -> Sequence[Value] | None:
        name = equation.primitive.name
        if name == "platform_index":
            platforms = equation.params["platforms"]
            place = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            return [self.source.constant(np.int32(place))]
        if not rules.has_rule(equation):
            return None
        op = Operation(self.source, equation)
        if not any(math.prod(shape) for shape, _ in op.kinds):
            return [self.source.constant(np.zeros(*kind)) for kind in op.kinds]
        outputs = rules.RULES[name](op, *inputs, **rules.parameters_for(equation))
        return [outputs] if isinstance(outputs, Value) else outputs

    def _unpacked(self, equation: Any, function: Any, inputs: list[Value]) -> list[Value]:
        inputs, source = self.whole(inputs), self.source
        text = f"{source.name(function)}({listed(inputs)})"
        packed = source.call(text, inputs, has_effect=bool(equation.effects))
        kinds = map(kind_of, _avals(equation.outvars))
        return [source.write(f"{packed}[{i}]", [packed], *kind) for i, kind in enumerate(kinds)]

    def _by_xla(self, equation: Any, inputs: list[Value]) -> list[Value]:
        constants = [None if value.shape else self.source.known(value) for value in inputs]
        piece = pieces.Piece(equation, constants, self._compiled)
        arguments = [value for value, known in zip(inputs, constants, strict=True) if known is None]
        outputs = self._unpacked(equation, piece, arguments)
        self._pieces.append((piece, outputs))
        return outputs

    def _callback(self, equation: Any, inputs: list[Value]) -> list[Value]:
        callback = equation.params["callback"]
        function: Any = getattr(callback, "callback_func", None)
        if getattr(function, "takes_numpy", False):
            return self._unpacked(equation, lambda *arrays: [function(*arrays)], inputs)
        kinds = list(map(kind_of, _avals(equation.outvars)))

        def call(*arrays: Any) -> list[Any]:
            pairs = zip(callback(*jax.device_put(arrays)), kinds, strict=True)
            return [np.array(output, dtype).reshape(shape) for output, (shape, dtype) in pairs]

        return self._unpacked(equation, call, inputs)

    def _variables(self, atoms: Sequence[Any]) -> list[Value]:
        return [self.source.variable(*kind_of(aval)) for aval in _avals(atoms)]

    def _cond(self, equation: Any, inputs: list[Value]) -> list[Value]:
        (index, *operands), branches = inputs, equation.params["branches"]
        if (known := self.source.known(index)) is not None:
            return self.inline(branches[int(known)], operands)
        outputs = self._variables(equation.outvars)
        for number, branch in enumerate(branches):
            test = ">=" if number == len(branches) - 1 else "==" if number else "<="
            with self.source.block(f"if {index} {test} {number}:", [index], is_loop=False):
                values = self.inline(branch, operands, pieces.turns_of(equation))
                self.source.move(outputs, self.whole(values))
        return outputs

    def _while(self, equation: Any, inputs: list[Value]) -> list[Value]:
        source, params, turns = self.source, equation.params, pieces.turns_of(equation)
        for_test, for_body, start = walker.while_inputs(equation, inputs)
        carry = self._variables(equation.outvars)
        source.move(carry, self.whole(start))
        with source.block("while True:", [], is_loop=True) as loop:
            now = list(map(source.here, carry))
            (going,) = self.inline(params["cond_jaxpr"], [*for_test, *now], turns)
            # Under `vmap` there is a flag for each member, and the loop itself freezes them.
            source.command(
                f"if not {going}{'.any()' * bool(going.held)}: break", [going], loop.control
            )
            values = self.whole(self.inline(params["body_jaxpr"], [*for_body, *now], turns))
            if going.shape:
                values = [self._where(going, *pair) for pair in zip(values, now, strict=True)]
            source.move(carry, values)
        return carry

    def _where(self, flags: Value, new: Value, old: Value) -> Value:
        (flags,) = self.whole([flags])
        aligned = flags.shape + (1,) * (len(new.shape) - len(flags.shape))
        text = f"np.where({flags}.reshape({aligned}), {new}, {old})"
        return self.source.write(text, [flags, new, old], new.shape, new.dtype)

    def _scan(self, equation: Any, inputs: list[Value]) -> list[Value]:
        source, params = self.source, equation.params
        fixed, start, scanned = walker.scan_inputs(equation, inputs)
        carry, scanned = self._variables(equation.outvars[: len(start)]), self.whole(scanned)
        source.move(carry, self.whole(start))
        stacks = self._variables(equation.outvars[len(start) :])
        blanks = [source.call(f"np.empty({s.shape}, {source.name(s.dtype)})", []) for s in stacks]
        source.move(stacks, blanks)
        counter = source.variable((), np.dtype(np.intp))
        turns = range(params["length"])[:: -1 if params["reverse"] else 1]
        with source.block(f"for {counter} in {turns}:", [], is_loop=True):
            turn = source.here(counter)
            rows = [source.write(f"{a}[{turn}]", [a, turn], a.shape[1:], a.dtype) for a in scanned]
            leaves = [*fixed, *map(source.here, carry), *rows]
            values = self.inline(params["jaxpr"], leaves, len(turns))
            for stack, row in zip(stacks, values[len(start) :], strict=True):
                source.command(f"{stack}[{turn}] = {row}", [row], stack.needs)
            source.move(carry, self.whole(values[: len(start)]))
        return [*carry, *stacks]


def _avals(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]
