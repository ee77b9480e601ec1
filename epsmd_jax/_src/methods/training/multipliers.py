"""The one rule for multipliers that are carried from step to step, under an outside optimiser.

It is proportional-integral control of each constraint (Stooke, Achiam and Abbeel, 2020), on the
scale `asinh(λ/λ₀)`. Far above λ₀ that is a logarithm, so a multiplier of any size is soon reached,
and near zero it is linear, so one can vanish or change its sign. A multiplier rests while its
violation decays at the ratio of the two gains, and so does not wind up as x is on its way.

It sees only how the values and the objective answer the steps. So no unit matters, nor do weights
that are frozen, and it takes no derivative of its own. A step's weights depend on earlier batches
alone, which keeps its gradient an unbiased one of the Lagrangian.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from epsmd_jax._src.methods.projected.penalty_rule import is_combinatorial
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree, Scalar

# An error is measured in `_STEPS` steps' change of its value, and counts for at most `_FAR`.
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.08, 0.8
_STEPS, _FAR = 1.7, 2.0
_MOMENTUM = 7.0  # How many steps' worth a change of the trend counts for.
_MEMORY, _SLOW_MEMORY = 0.3, 0.02
_SETTLING = 400  # From about this step on the gains fall, as 1/√step, so that noise averages out.
_HORIZON = 30.0  # The steps in which a violation is taken to be removed, until it has moved.
_FIRST_SHARE = 0.2  # λ₀ over the weight that would balance the objective.
_EASING = 0.9  # The most of the integral gain that is withheld while a far error closes.
_CEILING = 1e8
_PATIENCE = 2000


def ascended(weights: Array, error: Array, natural: Array, is_eq: ArrayLike) -> Array:
    """A dual step of `error`, on the scale whose λ₀ is `natural`."""
    moved = natural * jnp.sinh(jnp.arcsinh(weights / natural) + error)
    return jnp.where(is_eq, moved, jnp.maximum(moved, 0))


def work_of(gradient: PyTree, move: PyTree) -> Array:
    """How much a step can change the function that has this gradient."""
    return tree.finite_or_zero(tree.total(jax.tree.map(jnp.abs, tree.mul(gradient, move))))


class Multipliers(NamedTuple):
    """Vectors have one entry a constraint, in the user's units.

    Attributes:
        multipliers: The estimate of λ: the running mean of the weights.
        penalty: The largest norm that the weights have had.
        weights: What the next step weights the constraints by.
        trend: The values' running mean.
        speed: How far a value changes in a step, noise included, or its trend in `_MOMENTUM` steps.
        last: The last values.
        work: How far the objective changes in a step that it alone drives.
        updates: The number of steps so far.
    """

    multipliers: Array
    penalty: Array
    weights: Array
    trend: Array
    speed: Array
    last: Array
    work: Array
    updates: Array

    @classmethod
    def start(cls, size: int, dtype: jnp.dtype) -> Self:
        zeros, zero = jnp.zeros(size, dtype), jnp.zeros((), dtype)
        return cls(zeros, zero, zeros, zeros, zeros, zeros, zero, jnp.int32(0))

    def ascend(self, is_eq: Array, values: Array, work: Array, patience: Scalar) -> Self:
        """One dual step. A constraint whose value is not finite keeps its state."""
        is_seen, is_new = jnp.isfinite(values), (self.trend == 0) & (self.speed == 0)
        values = jnp.where(is_seen, values, 0)
        last, before = (jnp.where(is_new, values, old) for old in (self.last, self.trend))
        trend = tree.blend(before, values, _MEMORY)
        # Noise passes at once, but a steady motion outlasts the optimiser's momentum.
        change = jnp.maximum(jnp.abs(values - last), _MOMENTUM * jnp.abs(trend - before))
        # It falls only while an error lasts, so that the gains stay put once x has settled.
        lasting = jnp.minimum(jnp.abs(before) / tree.nonzero(_FAR * self.speed), 1) ** 2
        known = jnp.where(self.speed > 0, self.speed, change)
        speed = tree.blend(
            known, change, jnp.where(change > known, _MEMORY / 2, _SLOW_MEMORY * lasting)
        )

        def scale(level: Array) -> Array:
            return tree.nonzero(_STEPS * known + jnp.abs(level) / _FAR)

        # Adam is no quicker for more force, so a far error that closes at top speed adds little.
        rate = _MOMENTUM * (before - trend) * jnp.sign(before) / tree.nonzero(speed)
        is_far = jnp.clip(jnp.abs(before) / tree.nonzero(speed) - 1, 0, 1)
        gain = _INTEGRAL_GAIN * (1 - _EASING * is_far * jnp.clip(rate, 0, 1))
        error = gain * jnp.clip(values / scale(before), -10, 10)
        error += (
            _PROPORTIONAL_GAIN * (trend - before) / scale((jnp.abs(before) + jnp.abs(trend)) / 2)
        )
        error /= jnp.sqrt(1 + self.updates.astype(work.dtype) / _SETTLING)

        is_alone = (self.work == 0) | ~jnp.any(self.weights != 0)
        work = jnp.where(is_alone, jnp.maximum(self.work, work), self.work)
        engaged = jnp.maximum(
            jnp.sum(is_eq | (trend > 0) | (self.weights > 0), dtype=work.dtype), 1
        )
        # At this rate of exchange the engaged constraints together balance the objective.
        natural = (
            jnp.where(work > 0, work, 1e-3)
            / engaged
            / tree.nonzero(speed + jnp.abs(trend) / _HORIZON)
        )
        ramp = jnp.minimum(self.updates.astype(work.dtype) / jnp.maximum(patience, 1), 3)
        most = natural * jnp.where(patience > 0, 1e-2 * 1e3**ramp, _CEILING)
        weights = jnp.clip(
            ascended(self.weights, error, _FIRST_SHARE * natural, is_eq), -most, most
        )
        # The objective's first step must be seen alone.
        weights = jnp.where(is_seen & (self.updates > 0), weights, self.weights)
        trend, speed, last = tree.where(
            is_seen, (trend, speed, values), (self.trend, self.speed, self.last)
        )
        return type(self)(
            tree.blend(self.multipliers, weights, _SLOW_MEMORY),
            jnp.maximum(self.penalty, tree.norm(weights)),
            weights,
            trend,
            speed,
            last,
            work,
            self.updates + 1,
        )


def default_patience(layout: Layout, x: PyTree) -> int:
    return _PATIENCE if is_combinatorial(layout, x) else 0
