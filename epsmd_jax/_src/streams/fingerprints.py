"""Hashes of a stream's rows. They tell one data set from another, and show one that repeats."""

import dataclasses
import functools

import numpy as np

_WATCHED = 64


@functools.cache
def _factors(leaf: int, width: int) -> np.ndarray:
    return np.random.RandomState(leaf).randint(0, 2**64, width, np.uint64) | np.uint64(1)


def _row_hashes(leaves: list[np.ndarray]) -> np.ndarray:
    hashes = np.zeros(len(leaves[0]), np.uint64)
    for number, leaf in enumerate(leaves):
        words = np.ascontiguousarray(leaf).reshape(len(leaf), -1).view(f"u{min(leaf.itemsize, 4)}")
        hashes += np.einsum("ij,j->i", words, _factors(number, words.shape[1]), dtype=np.uint64)
    for _ in range(2):  # Without this mixing, a sum would not see which label goes with which row.
        hashes = (hashes ^ (hashes >> np.uint64(31))) * _factors(0, 1)
    return hashes ^ (hashes >> np.uint64(31))


@dataclasses.dataclass
class Tally:
    """Attributes:
    checksum: The same for the same rows in any order.
    watched: The least hashes, which are a uniform sample of the distinct rows, and their counts.
    """

    checksum: int = 0
    watched: dict[int, int] = dataclasses.field(default_factory=dict)
    _highest: int = 2**64 - 1

    def add(self, leaves: list[np.ndarray]) -> None:
        hashes = _row_hashes(leaves)
        self.checksum = (self.checksum + int(hashes.sum())) % 2**64
        for low in hashes[hashes <= self._highest].tolist():
            self.watched[low] = self.watched.get(low, 0) + 1
        if len(self.watched) > _WATCHED:
            self.watched = dict(sorted(self.watched.items())[:_WATCHED])
            self._highest = max(self.watched)

    @property
    def repeats(self) -> int:
        """How often nearly every row has come, if there are enough to tell."""
        return min(self.watched.values()) if len(self.watched) == _WATCHED else 0
