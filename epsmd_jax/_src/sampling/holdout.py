"""Upper confidence bounds on the sampled inequalities, from data that the steps never see.

A model is fitted to its own rows, so they understate its violations. Held-out data only measures:
it sets one margin for each constraint, and never a direction.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.oracles import Expectation, Minibatch
from epsmd_jax._src.sampling.population import Population
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree, Scalar

_HELD_SHARE = 1 / 3
_FEWEST = 20
_RESAMPLES = 128
_MOST_RESAMPLED_ROWS = 4096
# Resamples are a quarter of the rows, so a group of under 12 is absent from more than this share.
_MOST_UNDEFINED = 0.05


def _split(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit and those to hold, the same in every run."""
    count = model.all_rows
    order = np.random.RandomState(0).permutation(count).astype(np.int32)
    held = int(count * _HELD_SHARE)
    return np.sort(order[held:]), order[: max(held, 1)]


def for_fitting(model: Model, confidence: Scalar | None) -> Model:
    if confidence is None:
        return model
    if model.per_row:
        raise ValueError("`confidence` bounds means; a `PerRow` says nothing about rows not seen.")
    if not isinstance(model.functions["ineq"], Expectation | Minibatch):
        raise ValueError(
            "`confidence` is about sampled inequalities, but `ineq` is not a `Minibatch` or an "
            "`Expectation`. Wrap it in one, or leave `confidence` out."
        )
    return (
        model.on_rows(_split(model)[0]) if isinstance(model.functions["ineq"], Minibatch) else model
    )


@dataclasses.dataclass(frozen=True)
class Holdout:
    model: Model
    confidence: Scalar
    key: Array
    num_draws: int

    def upper_bounds(self, x: PyTree, fitted: Array) -> Array:
        """The `fitted` values, with each inequality's raised to a bound. All the bounds hold
        together with the probability asked for (Bonferroni).

        A bound is infinite where there is too little data to give one.
        """
        key, layout = jax.random.fold_in(self.key, jnp.uint32(2**32 - 2)), self.model.layout
        is_data = isinstance(self.model.functions["ineq"], Minibatch)
        mean, error, count = self._on_rows(x, key) if is_data else self._on_draws(x, key)
        risk = (1 - jnp.asarray(self.confidence, mean.dtype)) / max(layout.size - layout.num_eq, 1)
        normal = -ndtri(risk)
        quantile = normal * (1 + (normal**2 + 1) / (4 * min(count, _RESAMPLES)))  # Student's.
        # A rate that is never seen is not known to be zero (Wilson, 1927).
        unseen = normal**2 / (2 * count) if self.model.has_counts else 0
        bounds = mean + unseen + jnp.hypot(quantile * error, unseen)
        # The result reports the constraints on all rows or the fitted draws; they must hold too.
        bounds = jnp.maximum(
            bounds, self._values(self.model.on_rows(None), x, key) if is_data else fitted
        )
        return jnp.where(
            layout.is_eq, fitted, jnp.where(jnp.isnan(bounds) | (count < _FEWEST), jnp.inf, bounds)
        )

    def _values(self, model: Model, x: PyTree, key: Array) -> Array:
        return model.constraints(x, model.draw_expectations(key))

    def _on_draws(self, x: PyTree, key: Array) -> tuple[Array, Scalar, int]:
        fresh = Population(self.model, key, self.num_draws)
        return fresh.constraints(x), fresh.constraint_errors(x), self.num_draws

    def _on_rows(self, x: PyTree, key: Array) -> tuple[Array, Scalar, int]:
        """The bootstrap needs no value for each row, and so serves a ratio of means too."""
        held = self.model.on_rows(_split(self.model)[1])
        size = int(np.clip(held.num_rows // 4, 1, _MOST_RESAMPLED_ROWS))

        def resample(key: Array) -> Array:
            return held.constraints(x, held.draw_expectations(key) | held.draw_rows(key, size))

        values = jax.lax.map(resample, jax.random.split(key, _RESAMPLES))
        error = jnp.nanstd(values, axis=0, ddof=1) * (size / held.num_rows) ** 0.5
        undefined = jnp.mean(jnp.isnan(values).astype(tree.dtype(x)), axis=0) > _MOST_UNDEFINED
        return self._values(held, x, key), jnp.where(undefined, jnp.inf, error), held.num_rows
