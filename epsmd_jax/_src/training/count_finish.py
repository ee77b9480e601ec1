"""Ends a run under constraints on counts, with the loss in view.

The nearest point at which a staircase holds can be far worse than one a little further on. So this
takes small Adam steps on `f + p·Σ max(c, 0)`, on all rows, with true counts and a kernel's slopes.
The penalty rises while they fail and falls while they hold, and the best point is kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.backends.jaxprs import share_subexpressions
from epsmd_jax._src.feasibility.linearization import Linearization
from epsmd_jax._src.sampling.population import Population
from epsmd_jax._src.smoothing import counts
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.verdict.point import Point

_STEPS = 600
_RATE = 0.01  # Of the root mean square of the weights.
_RISE, _FALL = 1.02, 1.06


class _Carry(NamedTuple):
    x: PyTree
    adam: optax.OptState
    penalty: Array
    best: Point


def polished(population: Population, start: PyTree) -> PyTree:
    layout, domain = population.model.layout, population.model.domain
    plain = population.constraints
    constraints = counts.with_slopes(plain) if population.model.has_counts else plain
    evaluate = share_subexpressions(lambda x: (population.objective(x), constraints(x)), start)
    size = tree.nonzero(tree.norm(start) / tree.size(start) ** 0.5)
    x_scales = jax.tree.map(lambda leaf: jnp.full_like(leaf, size), start)
    rows = Linearization.at(constraints, layout, start, x_scales).rows
    force = tree.nonzero(size * tree.norm(jax.grad(population.objective)(start)))
    adam, rate = optax.scale_by_adam(), optax.cosine_decay_schedule(_RATE, _STEPS)

    def step(count: Array, carry: _Carry) -> _Carry:
        (objective, values), pullback = jax.vjp(evaluate, carry.x)
        here = Point(carry.x, objective, values, jnp.where(layout.is_eq, rows.tolerance, 0))
        weights = carry.penalty * jnp.sign(layout.clip(values)) / tree.nonzero(rows.norms)
        (direction,) = pullback((1 / force, weights))
        update, moments = adam.update(tree.finite_or_zero(tree.scale(size, direction)), carry.adam)
        moved = tree.add_scaled(carry.x, -size * jnp.asarray(rate(count), size.dtype), update)
        holds = jnp.all(layout.is_eq | (values <= 0))
        penalty, best = carry.penalty * jnp.where(holds, 1 / _FALL, _RISE), carry.best
        x = domain._lift(domain.project(moved))
        return _Carry(x, moments, penalty, best.or_better(here, layout))

    first = _Carry(start, adam.init(start), jnp.ones_like(size), Point.none(start, layout))
    return jax.lax.fori_loop(0, _STEPS, step, first).best.x
