"""Upper confidence bounds on the sampled inequalities, from data that the steps never see.

A model is fitted to its own rows, so they understate its violations. Held-out data only measures:
it sets one margin for each constraint, and never a direction.

Few events, or a small group, make a normal bound too low. So the bound is that of a sample with one
more event in it (Fay and Feuer, 1997). For a rare event it is close to Clopper and Pearson's.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.oracles import Expectation, Minibatch
from epsmd_jax._src.sampling.population import Population
from epsmd_jax._src.smoothing import counts
from epsmd_jax._src.support import PyTree, Scalar, tree

_HELD_SHARE = 1 / 3
_FEWEST = 20
_PARTS, _ROWS_IN_ALL_PARTS = (32, 128), 2**19
_SURPRISE = 3.0  # In standard errors.
_DRAWS_FLIPPED = 64


def _split(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit and those to hold, the same in every run."""
    count = model.all_rows
    order = np.random.RandomState(0).permutation(count).astype(np.int32)
    held = int(count * _HELD_SHARE)
    return np.sort(order[held:]), order[: max(held, 1)]


def for_fitting(model: Model, confidence: Scalar | None) -> Model:
    """No function sees the held-out rows, or it could fit x to them."""
    if confidence is None:
        return model
    if model.per_row:
        raise ValueError("`confidence` bounds means; a `PerRow` says nothing about rows not seen.")
    if not isinstance(model.functions["ineq"], Expectation | Minibatch):
        raise ValueError(
            "`confidence` is about sampled inequalities, but `ineq` is not a `Minibatch` or an "
            "`Expectation`. Wrap it in one, or leave `confidence` out."
        )
    if not isinstance(model.functions["ineq"], Minibatch):
        return model
    if not isinstance(model.functions["eq"], Minibatch | None) and _reads_rows(model, "eq"):
        raise ValueError(
            "`confidence` holds rows out, but `eq` would fit x to them. Wrap it in a `Minibatch`, "
            "which then holds on the other rows, or close over what it needs."
        )
    fitted = model.on_rows(_split(model)[0])
    _ = model.primitives  # A fault that all rows show too keeps its own error.
    try:
        _ = fitted.primitives
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`confidence` holds a third of the rows of `args` out from every function, but one "
            "needs them all. Pass each array that has a value for every row in `args`."
        ) from error
    return fitted


def _reads_rows(model: Model, name: str) -> bool:
    def on(rows: Array) -> PyTree:
        return model.on_rows(rows).call(name, model.example, model.any_sample())

    jaxpr = jaxprs.flat_trace(on, np.arange(model.all_rows, dtype=np.int32))[0].jaxpr
    reached = jaxprs.reached_from(jaxpr, jaxpr.invars, through_all=True)
    return bool(reached.intersection(jaxprs.variables(jaxpr.outvars)))


class Shortage(NamedTuple):
    """Attributes:
    unproven: Whether the bounds fail.
    excess: By how much the worst one does.
    needed: About how many rows or draws would do, or infinity if that cannot be told.
    """

    unproven: Array
    excess: Array
    needed: Array


class Evidence(NamedTuple):
    """Attributes:
    observed: The constraints on all rows, or on the fitted draws. These must hold too.
    bounds: They all hold with the probability asked for, or are infinite for want of data.
    spread: The part of a bound's margin that falls with the root of the data's size.
    grain: The part that falls with its size.
    """

    observed: Array
    bounds: Array
    spread: Array
    grain: Array
    size: Array

    def shortage(self, room: Array, tolerance: Array, is_eq: Array) -> Shortage:
        """`room` is how far inside each constraint x can get. Half of it may go on the margin."""
        failed = ~is_eq & ~(self.bounds <= tolerance)
        shrinkage = room / (self.spread + jnp.sqrt(self.spread**2 + 2 * self.grain * room))
        factors = jnp.where(shrinkage > 0, jnp.maximum(shrinkage**-2, 2), jnp.inf)
        # A bound with room for it fails only because another has none.
        is_cramped = failed & (self.spread + self.grain > room / 2)
        factor = jnp.max(jnp.where(is_cramped, factors, jnp.where(failed, 2, 0)))
        return Shortage(
            jnp.any(failed), jnp.max(jnp.where(failed, self.bounds, 0)), self.size * factor
        )


@dataclasses.dataclass(frozen=True)
class Holdout:
    model: Model
    confidence: Scalar
    key: Array
    num_draws: int

    @property
    def _is_data(self) -> bool:
        return isinstance(self.model.functions["ineq"], Minibatch)

    @property
    def _own_key(self) -> Array:
        return jax.random.fold_in(self.key, jnp.uint32(2**32 - 2))

    @property
    def _count(self) -> int:
        return _split(self.model)[1].size if self._is_data else self.num_draws

    def evidence(self, x: PyTree, fitted: Array) -> Evidence:
        """The risk is shared between the inequalities by Bonferroni's rule."""
        model, layout = self.model, self.model.layout
        mean, influences = self.influences(x)
        error, event = _error_and_event(influences)
        # Events that the fitted rows show, and the others lack, were missed by chance.
        event = jnp.fmax(event, jnp.fmax(2 * (fitted - mean - _SURPRISE * error), self._flip(x)))
        risk = (1 - jnp.asarray(self.confidence, mean.dtype)) / max(layout.size - layout.num_eq, 1)
        normal = -ndtri(risk)
        student = normal * (1 + (normal**2 + 1) / (4 * len(influences)))
        grain = event * (2 + normal**2) / 3
        bounds = mean + grain + student * jnp.hypot(error, event)
        observed = self._on_rows(None)(x) if self._is_data else fitted
        is_unknown = jnp.isnan(bounds) | (self._count < _FEWEST)
        bounds = jnp.where(is_unknown, jnp.inf, jnp.maximum(bounds, observed))
        return Evidence(
            jnp.where(layout.is_eq, fitted, observed),
            jnp.where(layout.is_eq, fitted, bounds),
            student * error + jnp.maximum(mean - fitted - _SURPRISE * error, 0),
            grain + student * event,
            jnp.int32(model.all_rows if self._is_data else self.num_draws),
        )

    def _on_rows(self, rows: np.ndarray | Array | None) -> Callable[[PyTree], Array]:
        model = self.model.on_rows(rows)
        return lambda x: model.constraints(x, model.draw_expectations(self._own_key))

    def influences(self, x: PyTree) -> tuple[Array, Array]:
        """The held-out mean, and how much of its error each part of the data makes.

        Leaving a part out needs no value for each row, and so serves a ratio of means too.
        """
        count = self._count
        if not self._is_data:
            parts = min(_PARTS[1], count)
            means = jax.lax.map(
                lambda key: Population(self.model, key, count // parts).constraints(x),
                jax.random.split(self._own_key, parts),
            )
            mean = jnp.nanmean(means, axis=0)
            deviations = jnp.where(jnp.isnan(means), 0, means - mean[None])
            return mean, deviations / max(parts * (parts - 1), 1) ** 0.5
        held = _split(self.model)[1]
        parts = min(int(np.clip(_ROWS_IN_ALL_PARTS // count, *_PARTS)), count)
        size = -(-count // parts)
        parts, kept = -(-count // size), max(count - size, 1)

        def without(part: Array) -> Array:
            return self._on_rows(jnp.roll(held, -(part + 1) * size)[:kept])(x)

        values = jax.lax.map(without, jnp.arange(parts, dtype=jnp.int32))
        deviations = jnp.mean(values, axis=0, keepdims=True) - values
        return self._on_rows(held)(x), deviations * (kept / (size * parts)) ** 0.5

    def _flip(self, x: PyTree) -> Array:
        """A rate that is never seen is not known to be zero, but the size of one event is."""
        if self._is_data:
            return counts.largest_flip(self._on_rows(_split(self.model)[1]), x, self._count)
        keys = jax.random.split(self._own_key, _DRAWS_FLIPPED)
        draws = jax.vmap(self.model.draw_expectations)(keys)

        def total(z: PyTree) -> Array:
            return jnp.sum(jax.vmap(self.model.constraints, (None, 0))(z, draws), axis=0)

        return counts.largest_flip(total, x, 1) / self._count


def _error_and_event(influences: Array) -> tuple[Array, Array]:
    """A sum of rare events of size b has the cumulants `κ₄ = b²·κ₂`."""
    error = jax.vmap(tree.norm, 1)(influences)
    shares = influences / tree.nonzero(error)[None]
    excess = jnp.sum(shares**4, axis=0) - 3 / (len(influences) + 2)
    return error + 0 * excess, error * jnp.sqrt(jnp.maximum(excess, 0))
