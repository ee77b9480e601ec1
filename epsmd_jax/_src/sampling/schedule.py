"""The samples on which a stochastic problem is solved: blocks of draws, ever more of them."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.problem.model import Draws, Model, Sample
from epsmd_jax._src.sampling import rotation, sobol
from epsmd_jax._src.sampling.random_bits import Sampler
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any

GROWTH = 8
_DRAWS_IN_A_BLOCK = (8, 512)
_NUMBERS_IN_A_BLOCK = 2**18
# A sample of up to this many numbers is drawn once and kept; a larger one, at every use.
_MOST_STORED = 2**21
_ROWS_IN_A_BLOCK = 2048
# A first sample much smaller than this would be overfitted.
_FEWEST_DRAWS, _DRAWS_FOR_EACH_VARIABLE = 400, 8


class Source(NamedTuple):
    """Where a run's blocks come from. `stored` stacks them all, if they fit. The points are
    turned towards `axis`, unless that is zero."""

    key: Array
    anchor: PyTree
    stored: Sample | None
    axis: Array | None = None


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Attributes:
    block: The draws, or rows, in a block.
    blocks: How many blocks each stage has. A stage's sample holds the one before.
    ends_on_all_rows: Whether one more stage follows, with no sampling.
    is_scrambled: Whether the draws are Sobol points. The counts are then powers of two.
    """

    model: Model
    block: int
    blocks: tuple[int, ...]
    ends_on_all_rows: bool
    is_scrambled: bool = False

    @classmethod
    def of(cls, model: Model, x: PyTree, max_draws: int) -> Self:
        fewest = max(_FEWEST_DRAWS, _DRAWS_FOR_EACH_VARIABLE * tree.size(x))
        if not model.expectations:
            blocks = _shrinking(model.num_rows // _ROWS_IN_A_BLOCK, fewest / _ROWS_IN_A_BLOCK)
            return cls(model, _ROWS_IN_A_BLOCK, blocks[:-1] if model.minibatches else (), True)
        numbers = tree.size((x, jax.eval_shape(model.draw_expectations, jax.random.key(0))))
        widest = int(np.clip(_NUMBERS_IN_A_BLOCK // numbers, *_DRAWS_IN_A_BLOCK))
        is_scrambled = not any(oracle.independent for oracle in model.expectations.values())
        if is_scrambled := is_scrambled and _sampler(model, jax.random.key(0)).count > 0:
            max_draws, widest = (1 << n.bit_length() - 1 for n in (max_draws, widest))
        count = 2 * -(-max_draws // (2 * widest))
        blocks = _shrinking(count, fewest * count / max_draws)
        return cls(model, max_draws // count, blocks, False, is_scrambled)

    @property
    def last_stage(self) -> int:
        return len(self.blocks) - 1 + self.ends_on_all_rows

    def blocks_at(self, stage: Array) -> Array:
        return jnp.asarray(self.blocks, jnp.int32)[jnp.clip(stage, 0, len(self.blocks) - 1)]

    def draws_at(self, stage: Array) -> Array:
        sizes = [self.block * count for count in self.blocks] + [self.model.num_rows]
        return jnp.asarray(sizes, jnp.int32)[stage]

    @property
    def dimensions(self) -> int:
        return _sampler(self.model, jax.random.key(0)).count if self.is_scrambled else 0

    def source(self, key: Array, anchor: PyTree, store: bool, axis: Array | None = None) -> Source:
        source = Source(key, anchor, None, axis)
        if not (store and self.model.expectations):
            return source
        numbers = tree.size(jax.eval_shape(self.model.draw_expectations, key))
        if numbers * self.block * self.blocks[-1] > _MOST_STORED:
            return source
        blocks = jnp.arange(self.blocks[-1], dtype=jnp.int32)
        return source._replace(stored=jax.lax.map(lambda n: self._draw(source, n), blocks))

    def sample(self, source: Source, number: Array | int) -> Sample:
        if not self.blocks:
            return {}
        if source.stored is None:
            return self._draw(source, jnp.int32(number))
        return tree.row(source.stored, number)

    def independent_sample(self, source: Source, count: int, number: Array | int = 0) -> Sample:
        """Shaped like a block, but of another size, and never of Sobol points."""
        resized = dataclasses.replace(self, block=count, is_scrambled=False)
        return resized.sample(source._replace(stored=None), number)

    def from_plain_bits(self, source: Source, count: int) -> tuple[Sample, Array]:
        """Independent draws, and the leading bits of each in every dimension."""
        key = jax.random.fold_in(source.key, jnp.uint32(2**32 - 6))
        high, low = jax.random.bits(key, (2, count, self.dimensions), jnp.uint32)
        draws = jax.vmap(_sampler(self.model, key))(jax.random.split(key, count), high, low)
        return {
            name: Draws(d, jnp.ones(count, self.model.dtype)) for name, d in draws.items()
        }, high

    def _draw(self, source: Source, number: Array) -> Sample:
        """One block. A draw that gives NaN at the anchor too is at fault, and is left out."""
        model, (key, anchor, _, axis) = self.model, source
        own = jax.random.fold_in(key, number)
        if not model.expectations:
            return model.draw_rows(own, self.block)
        keys = jax.random.split(own, self.block)
        if self.is_scrambled and (sampler := _sampler(model, key)).count:
            scrambling = jax.random.fold_in(key, jnp.uint32(2**32 - 4))
            total = self.block * self.blocks[-1]
            high, low = sobol.block_of_points(scrambling, number, self.block, sampler.count, total)
            if axis is not None:
                high = when_any(jnp.any(axis != 0), lambda: rotation.turned(high, axis), high)
            draws = jax.vmap(sampler)(keys, high, low)
        else:
            draws = jax.vmap(model.draw_expectations)(keys)
        weights = jnp.ones(self.block, model.dtype)
        return {
            name: model.usable(name, anchor, Draws(drawn, weights)) for name, drawn in draws.items()
        }


def _sampler(model: Model, key: Array) -> Sampler:
    return Sampler(model.draw_expectations, key, sobol.MOST_DIMENSIONS)


def _shrinking(blocks: int, fewest: float) -> tuple[int, ...]:
    """Even counts, so that the two halves of a sample can be compared, ending in `blocks`."""
    smaller = 2 * -(-blocks // (2 * GROWTH))
    return (*_shrinking(smaller, fewest), blocks) if fewest <= smaller <= blocks / 3 else (blocks,)
