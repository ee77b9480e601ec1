"""Passes over a `Stream`, in bounded time and memory."""

import itertools
from collections.abc import Iterator, Sized
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from epsmd_jax._src.problem.stream import Stream
from epsmd_jax._src.streams.fingerprints import Tally
from epsmd_jax._src.support import PyTree

Batch = tuple[Any, ...]

_MOST_KEPT_ROWS, _MOST_KEPT_NUMBERS = 2**13, 2**22
_ENDLESS_LENGTH = 2**40
# For a stream with no length: any, and one whose rows keep coming back.
_MOST_BATCHES, _MOST_REPEATING_BATCHES, _MOST_REPEATS = 2**18, 2**10, 32
_MOST_CATEGORIES = 16
_ENDLESS = (
    "The `Stream` seems to be endless, but one pass must be all the data, once. Leave out "
    "`repeat()`; `solve` starts each pass itself. If it does end, give it a `__len__`."
)


class BrokenPass(ValueError):
    """A pass after the first has failed, or has given other data."""


@jax.tree_util.register_pytree_node_class
class _Text:
    """Takes the place of a column that is not numbers, so that no batch is compiled for itself."""

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "_Text":
        return cls()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A function uses a column of text in a `Stream`. Encode it as numbers.")

    __array__ = __getitem__ = __eq__ = __ne__ = __len__ = _refuse
    __hash__ = object.__hash__


def rows_of(batch: Batch) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "Each batch of a `Stream` must hold arrays with the same number of rows, but one has "
            f"shapes {jax.tree.map(np.shape, batch)}."
        )
    return lengths.pop()[0]


def _is_words(item: Any) -> bool:
    return isinstance(item, list) and bool(item) and isinstance(item[0], str | bytes)


def _given(stream: Stream) -> Iterator[Batch]:
    for item in stream.batches:
        columns = tuple(item) if isinstance(item, tuple | list) else (item,)
        batch = jax.tree.map(np.asarray, columns, is_leaf=_is_words)
        if rows_of(batch):
            yield batch


def _numbers(batch: Batch, like: Batch | None) -> Batch:
    batch = jax.tree.map(lambda leaf: _Text() if leaf.dtype.kind in "OSUT" else leaf, batch)
    forms = [
        (jax.tree.structure(one), [leaf.shape[1:] for leaf in jax.tree.leaves(one)])
        for one in (batch, batch if like is None else like)
    ]
    if forms[0] != forms[1]:
        raise ValueError(
            "The batches of a `Stream` may differ only in their number of rows, but one has rows "
            f"of shapes {forms[1][1]} and another {forms[0][1]}, or other names. Pad them alike."
        )
    return batch


def _has_length(stream: Stream) -> bool:
    try:
        length = len(stream.batches) if isinstance(stream.batches, Sized) else None
    except TypeError:  # As a PyTorch loader says that its data has none.
        return False
    if length is not None and length > _ENDLESS_LENGTH:
        raise ValueError(_ENDLESS)
    return length is not None


def _is_varied(rows: Batch) -> bool:
    """Rows made of a few categories come back in any long data set."""
    ordered = (np.sort(leaf, axis=0) for leaf in jax.tree.leaves(rows))
    return any(np.any(np.sum(a[1:] != a[:-1], axis=0) >= _MOST_CATEGORIES) for a in ordered)


class Dataset(NamedTuple):
    """What one pass shows.

    Attributes:
        kept: A uniform sample of the rows, of bounded size.
        identity: The same for the same rows in any order. Format 2 stored its part before the ";".
    """

    stream: Stream
    num_rows: int
    num_batches: int
    kept: Batch
    identity: str

    @classmethod
    def of(cls, stream: Stream) -> "Dataset":
        random, tally, is_finite = np.random.default_rng(0), Tally(), _has_length(stream)
        held: list[tuple[np.ndarray, Batch]] = []
        rows = count = byte_sum = waiting = most = 0
        for given in _given(stream):
            batch = _numbers(given, held[0][1] if held else None)
            leaves, size = jax.tree.leaves(batch), rows_of(batch)
            rows, count, waiting = rows + size, count + 1, waiting + size
            tally.add(leaves)
            byte_sum += sum(
                int(np.frombuffer(a.tobytes(), np.uint8).sum(dtype=np.uint64))
                for a in jax.tree.leaves(given)
                if a.dtype.kind not in "OT"
            )
            most = most or min(
                _MOST_KEPT_ROWS, max(_MOST_KEPT_NUMBERS * size // sum(a.size for a in leaves), size)
            )
            # A loader may write its next batch into the same buffer.
            held.append((random.random(size), jax.tree.map(np.copy, batch)))
            if waiting > 2 * most:
                held, waiting = [_luckiest(held, most)], most
            if not is_finite and count % _MOST_REPEATING_BATCHES == 0:
                is_repeating = tally.repeats >= _MOST_REPEATS
                if count >= _MOST_BATCHES or (
                    is_repeating and _is_varied(_luckiest(held, most)[1])
                ):
                    raise ValueError(_ENDLESS)
        if not count:
            raise ValueError("The `Stream` gave no batches; it must be iterable again and again.")
        identity = f"{rows} rows, {byte_sum}; {tally.checksum}"
        return cls(stream, rows, count, _luckiest(held, most)[1], identity)

    def batches(self) -> Iterator[Batch]:
        """One more pass, which must be as long as the first."""
        count = 0
        try:
            for count, batch in enumerate(_given(self.stream), 1):
                if count > self.num_batches:
                    break
                yield _numbers(batch, self.kept)
        except Exception as error:
            raise BrokenPass(f"Reading the `Stream` raised {error!r}.") from error
        if count != self.num_batches:
            raise BrokenPass(
                f"One pass over the `Stream` gave {self.num_batches} batches and another "
                f"{count if count < self.num_batches else 'more'}. Each pass must give all the "
                "data; an iterator gives it only once."
            )

    def from_step(self, step: int) -> Iterator[Batch]:
        """Batches without end, starting where a run of that many steps left off."""
        endless = itertools.chain.from_iterable(self.batches() for _ in itertools.count())
        return itertools.islice(endless, step % self.num_batches, None)

    @property
    def is_in_memory(self) -> bool:
        return rows_of(self.kept) == self.num_rows


def _luckiest(held: list[tuple[np.ndarray, Batch]], count: int) -> tuple[np.ndarray, PyTree]:
    lots, rows = jax.tree.map(lambda *parts: np.concatenate(parts), *held)
    chosen = np.argsort(lots)[:count]
    return jax.tree.map(lambda leaf: leaf[chosen], (lots, rows))
