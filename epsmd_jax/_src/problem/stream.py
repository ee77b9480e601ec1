"""Data that is not in memory."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """Pass it as `args` to `solve` or `restore`, outside `jit`, in place of arrays in memory.

    `batches` yields tuples of arrays, with rows along their first axis. It can be iterated again
    and again, and one pass is all the data. Every function gets one batch as its `args`, and should
    be a mean over its rows: its value on the data is the mean over batches, weighted by their
    lengths.

    >>> stream = ep.Stream([(jnp.ones(4),), (jnp.ones(3),)])
    """

    batches: Iterable[Any]

    def __post_init__(self) -> None:
        if isinstance(self.batches, Iterator):
            raise TypeError(
                "`Stream` reads its batches many times, but an iterator or generator gives them "
                "only once. Pass the loader itself, or an object whose `__iter__` starts afresh."
            )
        if not (hasattr(self.batches, "__iter__") or hasattr(self.batches, "__getitem__")):
            raise TypeError(f"`Stream` needs an iterable of batches; got {self.batches!r}.")
