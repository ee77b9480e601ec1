"""A problem with its kinks smoothed. Every entry of every site has a width, which draws share."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.newton.approximation import differences
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.sampling import rotation
from epsmd_jax._src.sampling.schedule import Schedule, Source
from epsmd_jax._src.smoothing import counts, kinks
from epsmd_jax._src.smoothing.kinks import Site
from epsmd_jax._src.smoothing.smooth_functions import Width
from epsmd_jax._src.support import PyTree, tree

# On a sample of this size, the axes that run over draws or rows can be told by their length.
ODD_COUNT = 1009
_NEAR = 0.02

Values = tuple[Array, Array]


class Motion(NamedTuple):
    """For each entry: its distance from its kink, how far it moves, its `Width.slope`, and
    the share of its branches' difference that is left at the switch."""

    distances: Array
    moves: Array
    slopes: Array
    leaps: Array


class SmoothedProblem:
    """The widths of all sites are the entries of one flat `Width`."""

    def __init__(self, schedule: Schedule) -> None:
        self._model, sites = schedule.model, []
        # Without draws or rows of its own, a count must be of more things than the variables.
        many = max(counts.FEWEST, tree.size(self._model.example) + 1)
        self._fewest = fewest = 1 if self._model.is_random else many
        # Each step uses these many times, so their traces are kept.
        self.sharp = self._traced_once(lambda function, x: kinks.sites_of(function, x, fewest)[0])
        self.soft = self._traced_once(lambda *given: self._both(*given)[1])
        self.both = self._traced_once(self._both)
        if kinks.SUSPECTS & self._model.primitives:
            source = Source(jax.random.key(0), self._model.example, None)
            sample = jax.eval_shape(lambda: schedule.independent_sample(source, ODD_COUNT))
            sites = jax.eval_shape(self.sites, self._model.example, sample)[1]
        pooled = bool(schedule.blocks)
        self._shapes = [
            tuple(1 if pooled and n % ODD_COUNT == 0 else n for n in site.shape) for site in sites
        ]
        self.size = sum(map(math.prod, self._shapes))
        self._schedule, self._few = schedule, [n for n, site in enumerate(sites) if _is_few(site)]
        self.has_jumps = any(site.jumps is not None for site in sites)
        in_loop = any(s.jumps is not None and s.distances.ndim > len(s.shape) for s in sites)
        is_small = tree.size(self._model.example) <= differences.MOST_VARIABLES
        self.may_difference = (
            in_loop and is_small and self._model.is_random and self._model.domain._is_separable
        )
        self.has_random_jumps = any(site.is_count for site in sites) or (
            self.has_jumps and self._model.is_random
        )

    def _traced_once(self, compute: Callable[..., Any]) -> Callable[..., Any]:
        model = self._model

        def on(x: PyTree, sample: Sample, *more: Any) -> Any:
            return compute(lambda z: model.evaluate(z, sample), x, *more)

        return jax.jit(lambda *given: jaxprs.without_dead_code(on, *given), inline=True)

    def _both(
        self, function: Callable[[PyTree], Values], x: PyTree, widths: Width
    ) -> tuple[Values, Values]:
        ends = [0, *itertools.accumulate(map(math.prod, self._shapes))]

        def of_site(number: int) -> Width:
            own, shape = slice(*ends[number : number + 2]), self._shapes[number]
            return widths.by_entry(lambda flat: flat[own].reshape(shape))

        parts = list(map(of_site, range(len(self._shapes))))
        return kinks.smoothed(function, x, parts, self._fewest)

    def sites(self, x: PyTree, sample: Sample) -> tuple[Values, list[Site]]:
        return jaxprs.without_dead_code(
            lambda z: kinks.sites_of(lambda z: self._model.evaluate(z, sample), z, self._fewest), x
        )

    def first_axis(self) -> Array | None:
        """Zeros, if a later stage may be turned towards a kink."""
        dimensions = self._schedule.dimensions if self._few and self._schedule.last_stage else 0
        is_wanted = 1 < dimensions <= rotation.MOST_DIMENSIONS
        return jnp.zeros(dimensions, self._model.dtype) if is_wanted else None

    def axis_at(self, x: PyTree, source: Source) -> Array:
        sample, bits = self._schedule.from_plain_bits(source, ODD_COUNT)
        sites = self.sites(x, sample)[1]
        margins = [sites[number].distances.reshape(ODD_COUNT, -1) for number in self._few]
        return rotation.axis_across(bits, jnp.concatenate(margins, 1, self._model.dtype))

    def among_rows(self, sites: list[Site]) -> tuple[Array, Array]:
        """For each entry of a long count: its bandwidth and its distance. For the rest, zeros."""

        def of(site: Site, shape: tuple[int, ...]) -> Array:
            distances = site.distances
            if not site.is_count or distances.size < counts.FEWEST:
                return jnp.zeros((2, math.prod(shape)), self._model.dtype)
            typical = jnp.mean(jnp.abs(distances), where=jnp.isfinite(distances))
            parts = (kinks.fitted(a, shape) for a in (counts.bandwidth_among(distances), typical))
            return jnp.stack([jnp.broadcast_to(part, shape).ravel() for part in parts])

        both = jnp.concatenate(list(map(of, sites, self._shapes)), axis=1, dtype=self._model.dtype)
        return both[0], tree.finite_or_zero(both[1])

    def motion(self, sites: list[Site]) -> Motion:
        """From the sites at one point and at some others, stacked along a leading axis."""
        parts = [_motion(site, shape) for site, shape in zip(sites, self._shapes, strict=True)]
        columns = (
            jnp.concatenate([a.ravel() for a in column]) for column in zip(*parts, strict=True)
        )
        return Motion(
            *(tree.finite_or_zero(column.astype(self._model.dtype)) for column in columns)
        )


def _is_few(site: Site) -> bool:
    """Whether it has only a few entries for each draw."""
    is_drawn = site.distances.shape[:1] == (ODD_COUNT,)
    return is_drawn and site.distances.size <= rotation.MOST_KINKS * ODD_COUNT


def _motion(site: Site, shape: tuple[int, ...]) -> Motion:
    """An entry that does not move, as one that is masked, has no say in a width that it shares."""
    moves = tree.finite_or_zero(site.distances[1:] - site.distances[:1])

    def mean(values: Array) -> Array:
        terms = jnp.where((moves != 0) & jnp.isfinite(values), values, 0)
        return jnp.broadcast_to(kinks.fitted(terms, shape), shape)

    share, length = mean(jnp.ones_like(moves)), mean(jnp.abs(moves))
    slopes = leaps = jnp.zeros_like(length)
    if site.jumps is not None:
        # Branches that meet are no further apart than their slope takes them.
        most = 2 * mean(jnp.abs(site.jumps[1:])) / mean(jnp.abs(site.distances[1:]))
        secant = mean((site.jumps[1:] - site.jumps[:1]) * jnp.sign(moves)) / length
        # A branch that curves away, as an exponential does, has no one slope.
        slopes = jnp.where(
            jnp.abs(secant) > 2 * most, 0, jnp.sign(secant) * jnp.fmin(jnp.abs(secant), most)
        )
        typical = kinks.fitted(mean(jnp.abs(site.distances[1:])) / share, moves.shape)
        nearness = 1 / (1 + (site.distances[1:] / (_NEAR * typical)) ** 4)
        gaps = jnp.abs(site.jumps[1:])
        leaps = mean(nearness * gaps) / mean(nearness) / (mean(gaps) / share)
    return Motion(mean(jnp.abs(site.distances[:1])) / share, length / share, slopes, leaps)
