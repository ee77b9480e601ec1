"""Writes a Python function, an expression at a time.

An expression of constants is worked out at once, and a repeated one is written once. One that does
not change in a loop goes before the loop, and one that no output needs is left out.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]

_LARGEST_FOLDED = 2**18
# Larger arrays are freed after their last use, so that the next one finds its memory in the cache.
_LARGEST_KEPT = 128


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    """A variable of the function.

    Attributes:
        held: The shape of the array behind it, which broadcasts to `shape`.
        block: Where it is computed; `None` for a constant.
        needs: What must be computed for it.
    """

    name: str
    shape: Shape
    dtype: Any
    held: Shape
    block: "Block | None"
    needs: list["Value"]
    expression: str = ""

    def __format__(self, _: str) -> str:
        return self.name


class _Move(NamedTuple):
    """Assigns to several variables at once."""

    moves: list[Value]


@dataclasses.dataclass(eq=False)
class Block:
    """Attributes:
    control: What decides whether, or how often, it runs.
    """

    header: str
    parent: "Block | None"
    is_loop: bool
    control: list[Value]
    items: list["Value | _Move | Block"] = dataclasses.field(default_factory=list)


class Source:
    def __init__(self) -> None:
        self.scope: dict[str, Any] = {"np": np}
        self.live: set[Value | Block] = set()
        self._open = [Block("", None, False, [])]
        self._written: dict[Any, Value] = {}
        self._effects: list[Value] = []
        self._numbers = itertools.count()

    def name(self, thing: Any) -> str:
        """The name by which the function can refer to a Python object."""
        name = f"g{id(thing):x}"
        self.scope[name] = thing
        return name

    def constant(self, array: Any, shape: Shape | None = None) -> Value:
        array = np.asarray(array)
        key = (array.dtype, array.shape, array.tobytes()) if array.size <= 1 else id(array)
        if key not in self._written:
            name = self.name(array if array.ndim else array[()])
            self._written[key] = Value(name, array.shape, array.dtype, array.shape, None, [])
        return self._written[key] if shape is None else self.view(self._written[key], shape)

    def known(self, value: Value) -> Any:
        """A constant's array, and otherwise `None`."""
        return self.scope[value.name] if value.block is None else None

    def variable(self, shape: Shape, dtype: Any) -> Value:
        """One that is given its value from outside, or by `move`."""
        return Value(f"v{next(self._numbers)}", shape, dtype, shape, self._open[-1], [])

    def view(self, value: Value, shape: Shape) -> Value:
        """The same array, standing for its broadcast to `shape`."""
        if shape == value.shape:
            return value
        return Value(value.name, shape, value.dtype, value.held, value.block, [value])

    def here(self, value: Value) -> Value:
        """What a variable holds now, as a value of the present block."""
        return Value(value.name, value.shape, value.dtype, value.held, self._open[-1], [value])

    def write(
        self,
        text: str,
        inputs: Sequence[Value],
        shape: Shape,
        dtype: Any,
        held: Shape | None = None,
    ) -> Value:
        """A pure expression that cannot fail."""
        held = shape if held is None else held
        value = self._written.get(text)
        if value is None or not (value.block is None or value.block in self._open):
            if math.prod(held) <= _LARGEST_FOLDED and all(v.block is None for v in inputs):
                value = self.constant(eval(text, self.scope))
            else:
                value = self._append(self._home(inputs), text, inputs, held, dtype)
            self._written[text] = value
        return self.view(value, shape)

    def call(self, text: str, inputs: Sequence[Value], has_effect: bool = False) -> Value:
        """An expression that runs only where it stands, and may give any object."""
        value = self._append(self._open[-1], text, inputs, (), None)
        if has_effect:
            self._effects.append(value)
        return value

    def command(self, text: str, inputs: Sequence[Value], purpose: list[Value]) -> None:
        """A statement, which joins the list of what something else needs."""
        purpose.append(self.call(text, inputs))
        purpose[-1].name = ""

    def move(self, targets: Sequence[Value], values: Sequence[Value]) -> None:
        block = self._open[-1]
        block.items.append(_Move([]))
        for target, value in zip(targets, values, strict=True):
            move = Value(target.name, (), None, (), block, [value], value.name)
            target.needs.append(move)
            block.items[-1].moves.append(move)  # type: ignore[union-attr]

    @contextlib.contextmanager
    def block(self, header: str, control: list[Value], is_loop: bool) -> Iterator[Block]:
        self._open.append(Block(header, self._open[-1], is_loop, control))
        yield self._open[-1]
        closed = self._open.pop()
        self._open[-1].items.append(closed)

    def _append(
        self, block: Block, text: str, inputs: Sequence[Value], held: Shape, dtype: Any
    ) -> Value:
        block.items.append(
            value := Value(f"v{next(self._numbers)}", held, dtype, held, block, list(inputs), text)
        )
        return value

    def _home(self, inputs: Sequence[Value]) -> Block:
        """Just outside the outermost loop in which none of the inputs changes."""
        home, blocks = self._open[-1], [value.block for value in inputs]
        for block in reversed(self._open):
            if block in blocks:
                break
            if block.is_loop and block.parent is not None:
                home = block.parent
        return home

    def function(self, inputs: Sequence[Value], outputs: Sequence[Value]) -> Callable[..., Any]:
        pending: list[Any] = [*outputs, *self._effects]
        while pending:
            item = pending.pop()
            if item is not None and item not in self.live:
                self.live.add(item)
                is_block = isinstance(item, Block)
                pending += [*item.control, item.parent] if is_block else [*item.needs, item.block]
        body, _ = self._lines(self._open[0], " ", {value.name for value in outputs})
        lines = [f"def run({listed(inputs)}):", *body, f" return [{listed(outputs)}]"]
        exec(compile("\n".join(lines), "<numpy-program>", "exec"), self.scope)
        return self.scope.pop("run")

    def _lines(self, block: Block, indent: str, kept: set[str]) -> tuple[list[str], set[str]]:
        """The block's lines, and the names that they read."""
        large = {
            item.name
            for item in block.items
            if isinstance(item, Value) and math.prod(item.held) > _LARGEST_KEPT
        }
        backwards, read = [], set(kept)
        for item in reversed(block.items):
            lines, names = self._item_lines(item, indent)
            if dead := (names & large) - read:
                backwards.append(f"{indent}del {', '.join(sorted(dead))}")
            backwards += reversed(lines)
            read |= names
        return backwards[::-1], read

    def _item_lines(self, item: Value | _Move | Block, indent: str) -> tuple[list[str], set[str]]:
        if isinstance(item, _Move):
            moves = [m for m in item.moves if m in self.live and m.name != m.expression]
            sources = [move.expression for move in moves]
            line = f"{indent}{listed(moves)} = {', '.join(sources)}"
            return [line] * bool(moves), set(sources)
        if item not in self.live:
            return [], set()
        if isinstance(item, Block):
            lines, names = self._lines(item, indent + " ", set())
            names.update(value.name for value in item.control)
            return [indent + item.header, *(lines or [f"{indent} pass"])], names
        target = f"{item.name} = " if item.name else ""
        return [indent + target + item.expression], {value.name for value in item.needs}


def listed(values: Sequence[Value]) -> str:
    return ", ".join(value.name for value in values)
