"""Passes over a `Stream`."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from epsmd_jax._src.problem.stream import Stream
from epsmd_jax._src.support.tree import PyTree

Batch = tuple[Any, ...]

_MOST_KEPT_ROWS, _MOST_KEPT_NUMBERS = 2**13, 2**22


def rows_of(batch: Batch) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "Each batch of a `Stream` must hold arrays with the same number of rows, but one has "
            f"shapes {jax.tree.map(np.shape, batch)}."
        )
    return lengths.pop()[0]


def one_pass(stream: Stream) -> Iterator[Batch]:
    for batch in stream.batches:
        batch = jax.tree.map(
            np.asarray, tuple(batch) if isinstance(batch, tuple | list) else (batch,)
        )
        if rows_of(batch):
            yield batch


class Census(NamedTuple):
    """What one pass shows.

    Attributes:
        kept: A uniform sample of the rows, of bounded size.
        checksum: The same for the same rows in any order.
    """

    stream: Stream
    num_rows: int
    num_batches: int
    kept: Batch
    checksum: int

    @classmethod
    def of(cls, stream: Stream) -> "Census":
        random, rows, count, checksum = np.random.default_rng(0), 0, 0, 0
        held: list[tuple[np.ndarray, Batch]] = []
        waiting = most = 0
        for batch in one_pass(stream):
            leaves, size = jax.tree.leaves(batch), rows_of(batch)
            rows, count, waiting = rows + size, count + 1, waiting + size
            checksum += sum(
                int(np.frombuffer(a.tobytes(), np.uint8).sum(dtype=np.uint64)) for a in leaves
            )
            most = most or min(
                _MOST_KEPT_ROWS, max(_MOST_KEPT_NUMBERS * size // sum(a.size for a in leaves), size)
            )
            # A loader may write its next batch into the same buffer.
            held.append((random.random(size), jax.tree.map(np.copy, batch)))
            if waiting > 2 * most:
                held, waiting = [_luckiest(held, most)], most
        if not count:
            raise ValueError("The `Stream` gave no batches; it must be iterable again and again.")
        return cls(stream, rows, count, _luckiest(held, most)[1], checksum)

    def batches(self) -> Iterator[Batch]:
        """One more pass, which must be as long as the first."""
        count = 0
        for batch in one_pass(self.stream):
            count += 1
            yield batch
        if count != self.num_batches:
            raise ValueError(
                f"One pass over the `Stream` gave {self.num_batches} batches and another {count}. "
                "Each pass must give all the data; an iterator gives it only once."
            )

    def from_step(self, step: int) -> Iterator[Batch]:
        """Batches without end, starting where a run of that many steps left off."""
        endless = itertools.chain.from_iterable(self.batches() for _ in itertools.count())
        return itertools.islice(endless, step % self.num_batches, None)


def _luckiest(held: list[tuple[np.ndarray, Batch]], count: int) -> tuple[np.ndarray, PyTree]:
    lots, rows = jax.tree.map(lambda *parts: np.concatenate(parts), *held)
    chosen = np.argsort(lots)[:count]
    return jax.tree.map(lambda leaf: leaf[chosen], (lots, rows))
