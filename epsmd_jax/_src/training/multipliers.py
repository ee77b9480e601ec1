"""The one rule for multipliers that are carried from step to step, under an outside optimiser.

It is the augmented Lagrangian method, with a dual step for each primal one:

    w = λ + ρc,    λ ← λ + ρc/T.

The optimiser follows `∇f + wᵀ∇c`. To a weight it is an integrator of some gain k behind a lag of τ
steps, so the loop is `τs³ + s² + kρs + kρ/T`. By Routh's test that is stable if T > τ, whatever ρ
is. The weight uses this step's own c, so no delay bounds ρ either, but only the optimiser's step:
`kρ < 2` for SGD. The objective alone moves c by kλ in a step, which is at most its observed speed.
So `ρ = αλ/speed` gives `kρ ≤ α`, and under noise it keeps the weight's jitter near αλ.

That analysis is local. Far from the limit ρc saturates at a multiple of λ, which then grows
geometrically. Once λc passes a budget, the objective's work in `_HORIZON` steps, ρ stops growing.
With a fixed ρ, a limit that cannot be met draws x to its least violation (Chiche and Gilbert,
2016). If a step overshoots on the constraints' curvature, λ and the next step are cut to match.

The rule takes no derivative of its own, and no unit matters to it.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from epsmd_jax._src.problem.layout import Layout, is_combinatorial
from epsmd_jax._src.support import PyTree, Scalar, tree

GAIN = 0.8  # α.
INTEGRAL_TIME = 60.0  # T. Adam lags by 10 steps, and by 33 at β₁ = 0.97.
_MOST_PUSH, _MOST_ASCENT = 4.0, 0.7  # The most that ρc counts for, over λ, in w and in the ascent.
_FIRST_SHARE = 0.25  # What stands in for a λ of zero, over the rate of exchange of f for c.
_FAR = 2.0  # The distance, in steps, from which an error is more than noise.
_EASING = 0.8  # The share of a far error's ascent that is withheld, against windup.
_HASTE = 0.7  # Noise lowers ρ, so it speeds the ascent by this share, and widens its range.
_SETTLING = 150.0  # From here on, an error within the noise ascends as 1/√step, and averages out.
_BACK_OFF = 0.03  # How far inside a noisy inequality the loop aims, over the noise.
_HORIZON = 50.0
_BEARABLE_WORK = 4.0  # How far a step may climb beyond noise, over the objective's work.
_STILL = 3.0  # An error has stalled if it is this many times its own recent change.
_FORGETTING = 0.015
_WAKING, _ASLEEP = 0.3, 1e5  # The work's growth while a violation is that many steps away.
_PROBING = 0.06  # Its growth while noise hides whether a violation moves.
_OUTLIER = 5.0
_LEAST_WORK = 1e-12
_PATIENCE = 2000
MEMORY = 1 / 30


def pushed(multipliers: Array, natural: Array, error: Array, most: Scalar) -> Array:
    """ρc, for an `error` of `αc/speed`. `natural` lets a multiplier leave zero."""
    return (jnp.abs(multipliers) + natural) * jnp.clip(error, -most, most)


def admissible(weights: Array, is_eq: ArrayLike) -> Array:
    return jnp.where(is_eq, weights, jnp.maximum(weights, 0))


class Work(NamedTuple):
    """The last step times the new gradient, summed with and without the entries' signs."""

    uphill: Array
    gross: Array

    @classmethod
    def of(cls, products: PyTree) -> Self:
        sums = tree.total(products), tree.total(jax.tree.map(jnp.abs, products))
        return cls(*tree.finite_or_zero(sums))


class Limits(NamedTuple):
    """The user's options, as in `add_exact_penalty`."""

    patience: Scalar | None = None
    max_penalty: Scalar | None = None
    multiplier_rate: Scalar = 1.0


class Multipliers(NamedTuple):
    """Vectors have one entry a constraint, in the user's units.

    Attributes:
        multipliers: λ.
        penalty: The largest norm that the weights have had, or may have in the next step.
        noise: The recent root mean square of a value's change in a step.
        trend: The values' running mean.
        speed: Like `noise`, but it does not fall as x comes to rest. Zero until a value is seen.
        last: The last values.
        work: How far the objective changes in a step that it alone drives.
        updates: The number of steps so far.
    """

    multipliers: Array
    penalty: Array
    noise: Array
    trend: Array
    speed: Array
    last: Array
    work: Array
    updates: Array

    @classmethod
    def start(cls, size: int, dtype: jnp.dtype) -> Self:
        zeros, zero = jnp.zeros(size, dtype), jnp.zeros((), dtype)
        return cls(zeros, zero, zeros, zeros, zeros, zeros, zero, jnp.int32(0))

    @property
    def known_noise(self) -> Array:
        """Links' states of an earlier rule hold their weights in its place."""
        return jnp.minimum(jnp.abs(self.noise), self.speed)

    @property
    def implied_work(self) -> Array:
        """The objective's work in a step, if λ balances it."""
        return jnp.sum(jnp.abs(self.multipliers) * self.speed)

    @property
    def _whiteness(self) -> Array:
        """About 2/3 for a value that is all noise, and 0 for one that moves smoothly."""
        noise = self.known_noise
        return (noise / tree.nonzero(jnp.hypot(noise, self.last - self.trend))) ** 2

    @property
    def _affordable(self) -> Array:
        """The share of the violation's cost that the budget covers."""
        costs = jnp.maximum(self.multipliers * self.trend, 0)
        typical = jnp.sum(costs * (costs / tree.nonzero(jnp.sum(costs))))
        return _share(_HORIZON * self.work, typical)

    def weights(self, is_eq: ArrayLike, values: Array) -> Array:
        """w, which is zero for a value that is not finite."""
        wanted = self._wanted(is_eq, values)
        return jax.lax.stop_gradient(wanted * _share(self.penalty, tree.norm(wanted)))

    def _wanted(self, is_eq: ArrayLike, values: Array) -> Array:
        is_seen, values = jnp.isfinite(values), tree.finite_or_zero(values)
        # A value from one shard or example may lie far from the batch's, which the loop controls.
        reach = _OUTLIER * self.known_noise
        values = jnp.clip(values, self.last - reach, self.last + reach)
        error, natural = self._error(is_eq, values), _FIRST_SHARE * self._exchange(is_eq, values)
        # The stand-in is a guess, so it counts for little until λ confirms it.
        push = jnp.abs(self.multipliers) * jnp.clip(error, -_MOST_PUSH, _MOST_PUSH)
        push += natural * jnp.clip(error, -_FIRST_SHARE, _FIRST_SHARE)
        return jnp.where(is_seen, admissible(self.multipliers + push, is_eq), 0)

    def _error(self, is_eq: ArrayLike, values: Array) -> Array:
        """ρc/λ."""
        values += jnp.where(is_eq, 0, _BACK_OFF * self._whiteness * self.known_noise)
        return jnp.where(
            self.speed > 0, GAIN * self._affordable * values / tree.nonzero(self.speed), 0
        )

    def _exchange(self, is_eq: ArrayLike, values: Array) -> Array:
        """At this rate the engaged constraints together balance the objective."""
        engaged = jnp.sum(is_eq | (values > 0) | (self.multipliers > 0), dtype=values.dtype)
        pace = tree.nonzero(self.speed + jnp.abs(values) / _HORIZON)
        return self.work / jnp.maximum(engaged, 1) ** 0.5 / pace

    def ascend(
        self, is_eq: ArrayLike, values: Array, work: Work, limits: Limits
    ) -> tuple[Self, Array]:
        """One dual step, and a factor for this step's gradient.

        A constraint whose value is not finite keeps its state.
        """
        is_seen, wanted = jnp.isfinite(values), self._wanted(is_eq, values)
        values, norm = tree.finite_or_zero(values), tree.norm(wanted)
        weights = wanted * _share(self.penalty, norm)
        last, trend = tree.where(self.speed == 0, (values, values), (self.last, self.trend))
        old = self._replace(last=last, trend=trend, noise=self.known_noise)
        # The median of three, which one odd value does not move.
        level = jnp.clip(values, jnp.minimum(last, trend), jnp.maximum(last, trend)) * is_seen
        excess, is_far = admissible(level, is_eq), jnp.abs(level) > _FAR * self.speed
        closing = is_far * (jnp.abs(last) - jnp.abs(values)) / tree.nonzero(old.noise)

        step = self._dual_step(old, is_eq, values, level, closing, is_far)
        if limits.max_penalty is not None:
            # At the cap the weights turn to lie along the violation, as the exact penalty's do.
            turn = MEMORY * tree.norm(self.multipliers) * (_unit(excess) - _unit(wanted))
            is_pinned = (self.multipliers * level > 0) & is_far
            turned = jnp.where(is_pinned, self.multipliers / INTEGRAL_TIME, step) + turn
            step = jnp.where((norm >= limits.max_penalty) & jnp.any(excess != 0), turned, step)
        cut = old._cut(weights, values, work.uphill)
        multipliers = cut * admissible(self.multipliers + limits.multiplier_rate * step, is_eq)

        new = old._measured(values, level, excess, wanted != 0)._replace(multipliers=multipliers)
        new = jax.tree.map(lambda a, b: jnp.where(is_seen, a, b) if a.ndim else a, new, self)
        new = new._confined(is_eq, norm, limits)
        distance = jnp.abs(excess) / tree.nonzero(self.speed)
        new = new._replace(work=new._probed_work(distance, work.uphill))
        next_work = new._next_work(
            wanted * _share(new.penalty, norm), level, distance, closing, work.gross, last
        )
        return new._replace(work=next_work, updates=self.updates + 1), cut

    def _dual_step(
        self, old: Self, is_eq: ArrayLike, values: Array, level: Array, closing: Array, far: Array
    ) -> Array:
        """ρc/T: less for an error that is `far` and `closing`, and for one within the noise."""
        natural, haste = _FIRST_SHARE * self._exchange(is_eq, values), 1 + _HASTE * old._whiteness
        push = pushed(self.multipliers, natural, self._error(is_eq, values), _MOST_ASCENT * haste)
        easing = _EASING * jnp.where(self.multipliers * level > 0, jnp.clip(closing, 0, 1), far)
        is_small = 1 - _share(2 * abs(old.trend), old.noise) ** 2
        is_noise = jnp.minimum(2 * old._whiteness, 1) * is_small
        averaging = is_noise * (1 - (1 + self.updates.astype(push.dtype) / _SETTLING) ** -0.5)
        return haste * (1 - easing) * (1 - averaging) * push / INTEGRAL_TIME

    def _cut(self, weights: Array, values: Array, uphill: Array) -> Array:
        """Under 1 if the last step climbed by more than the values' own change explains."""
        bearable = jnp.sum(jnp.abs(weights) * self.noise) + _BEARABLE_WORK * self.work
        overshot = uphill - jnp.sum(weights * (values - self.last)) > bearable
        return jnp.where(overshot & jnp.any(weights != 0), _share(bearable, uphill), 1)

    def _measured(self, values: Array, level: Array, excess: Array, is_weighted: Array) -> Self:
        nearer = jnp.minimum(jnp.abs(values), jnp.abs(self.last))
        credible = _OUTLIER * (self.speed + nearer / _HORIZON) + tree.eps(values) * jnp.abs(values)
        change = jnp.abs(values - self.last)
        change = jnp.where(self.updates < 3, change, jnp.minimum(change, credible))
        memory = jnp.maximum(MEMORY, 1 / jnp.maximum(self.updates, 1).astype(values.dtype))
        noise = jnp.hypot((1 - memory) ** 0.5 * self.noise, memory**0.5 * change)

        # The gain rises only while an error stands still, and so stays put as a swing dies away.
        motion = _STILL * jnp.abs(values - self.trend) + noise + self.speed / _ASLEEP
        falls = is_weighted & (motion < jnp.abs(self.trend)) & (self._affordable == 1)
        falls &= GAIN * jnp.abs(excess) < _MOST_PUSH * self.speed  # Beyond that, ρc saturates.
        speed = jnp.maximum(self.speed * (1 - _FORGETTING * falls), noise)
        speed = jnp.maximum(speed, tree.tiny(values) ** 0.5)

        reach = _OUTLIER * speed
        trend = tree.blend(self.trend, jnp.clip(values, level - reach, level + reach), MEMORY)
        trend = jnp.clip(trend, level - speed / MEMORY, level + speed / MEMORY)
        return self._replace(noise=noise, trend=trend, speed=speed, last=values)

    def _confined(self, is_eq: ArrayLike, wanted: Array, limits: Limits) -> Self:
        """Within the user's limits. `wanted` is the norm that the weights would have had."""
        multipliers, penalty = self.multipliers, jnp.maximum(self.penalty, wanted)
        if limits.patience is not None:
            ramp = self.updates.astype(wanted.dtype) / jnp.maximum(limits.patience, 1)
            # Constraints that pin each weight pull all at once, so they share the work evenly.
            first = 1e-2 * self._exchange(is_eq, self.trend) / max(multipliers.size, 1) ** 0.5
            most = first * 1e3 ** jnp.minimum(ramp, 3)
            limited = jnp.clip(multipliers, -most, most), jnp.minimum(penalty, tree.norm(most))
            multipliers, penalty = tree.where(limits.patience > 0, limited, (multipliers, penalty))
        if limits.max_penalty is not None:
            multipliers *= _share(limits.max_penalty, tree.norm(multipliers))
            penalty = jnp.minimum(penalty, limits.max_penalty)
        return self._replace(multipliers=multipliers, penalty=penalty)

    def _probed_work(self, distance: Array, uphill: Array) -> Array:
        """Under noise, a fitted model looks like a limit that cannot be met: neither value moves.

        So a budget that binds is raised until the steps climb by `work`, and lowered if by more.
        """
        hidden = self._whiteness * _share(self.noise, self.speed) ** 2 * (distance > _FAR)
        rate = _PROBING * jnp.max(hidden, initial=0) * (self._affordable < 1)
        work = self.work + rate * (self.work - jnp.maximum(uphill, 0))
        # At the least, λ keeps the mean pace that it has had. The most stays clear of overflow.
        steps = (self.updates + 1).astype(work.dtype)
        least = jnp.clip(self.implied_work / steps, self.work / 2, self.work)
        return jnp.clip(work, least, jnp.maximum(self.work, tree.tiny(work) ** -0.25))

    def _next_work(
        self,
        weights: Array,
        level: Array,
        distance: Array,
        closing: Array,
        seen: Array,
        before: Array,
    ) -> Array:
        # From rest, the estimate grows until a value moves, and then while it gains speed.
        growth = jnp.where(distance > _ASLEEP, 1, jnp.clip(closing - 1, 0, 3) / 3)
        is_asleep = (distance > 2 * _HORIZON) & (weights * level > _HORIZON * seen)
        work = self.work * (1 + _WAKING * jnp.max(growth * is_asleep, initial=0))

        # It falls as fast as steps bring news, once the limits are met.
        news = jnp.max(_share(self.noise, self.speed) ** 2 * (weights != 0), initial=0)
        needed = jnp.maximum(seen, self.implied_work / 3)
        work += _FORGETTING * news * jnp.all(distance < _FAR) * jnp.minimum(needed - work, 0)
        # Work that the constraints could have caused is not learnt from, or it would feed itself.
        force = jnp.abs(weights) + jnp.abs(self.multipliers)
        theirs = jnp.sum(force * (jnp.maximum(jnp.abs(self.last), jnp.abs(before)) + self.speed))
        own = jnp.maximum(jnp.where(seen > _OUTLIER * theirs, seen, 0), _LEAST_WORK)
        return jnp.maximum(jnp.where(self.work > 0, work, theirs), own)


def _unit(vector: Array) -> Array:
    return vector / tree.nonzero(tree.norm(vector))


def _share(most: Scalar, amount: Array) -> Array:
    """`most / amount`, but at most 1."""
    return jnp.where(amount > most, most / tree.nonzero(amount), 1)


def default_patience(layout: Layout, x: PyTree) -> int | None:
    return _PATIENCE if is_combinatorial(layout, x) else None
