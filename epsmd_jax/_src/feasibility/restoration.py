"""Restoration: the prox-linear subproblem without the objective, repeated until x is feasible."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends import jaxprs
from epsmd_jax._src.domains import Domain, euclidean, moves
from epsmd_jax._src.domains.base import uniform
from epsmd_jax._src.feasibility import back_off
from epsmd_jax._src.feasibility.linearization import Linearization
from epsmd_jax._src.linear.by_products import ByProducts
from epsmd_jax._src.linear.choice import choose_kkt_solver
from epsmd_jax._src.linear.jacobian import prefers_products
from epsmd_jax._src.linear.kkt_solver import KKTSolver
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.sampling.holdout import Shortage
from epsmd_jax._src.support import PyTree, Scalar, hints, tree

MOST_STEPS = 200
_FIRST_REACH = 1e3
_SHORT_STEP = 0.03
_MOST_PERTURBATIONS = 2


class Restored(NamedTuple):
    x: PyTree
    values: Array
    tolerance: Array
    steps: Array
    stuck: Array
    shortage: Shortage | None = None


class _Search(NamedTuple):
    x: PyTree
    values: Array
    reach: Array  # The penalty, which bounds a step's length.
    margins: Array  # How far inside each inequality the steps aim.
    steps: Array
    reusable: Array  # Whether the Jacobian still serves: the step gained much, or x has not moved.
    done: Array

    @property
    def is_cornered(self) -> Array:
        return self.reach < _shortest(self.reach)


def _kkt_solver(
    constraints: Callable[[PyTree], Array], layout: Layout, x: PyTree
) -> KKTSolver | None:
    """A factorisation for many coupled rows. Products already solve those on one entry each."""
    if not prefers_products(layout.size, tree.size(x)) or jaxprs.is_entrywise(constraints, x):
        return None
    point, unravel = tree.ravel(x)
    forward = jaxprs.has_forward_mode(jaxprs.primitives(constraints, x))
    kkt_solver = choose_kkt_solver(
        lambda z: (jnp.zeros((), z.dtype), constraints(unravel(z))), point, forward
    )
    return None if isinstance(kkt_solver, ByProducts) else kkt_solver


def restore_feasibility(
    constraints: Callable[[PyTree], Array],
    domain: Domain,
    layout: Layout,
    x: PyTree,
    feasibility_tol: Scalar | None,
    noise: Scalar,
    max_steps: int | Array,
    matrix_free: bool | None,
) -> Restored:
    """Moves `x` by nearest-point steps until the constraints hold, up to their `noise`."""
    may_factorise = matrix_free is None and domain._is_separable
    kkt_solver = _kkt_solver(constraints, layout, x) if may_factorise else None

    def relinearize(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        s, _, perturbations = carry
        point = tree.where(s.is_cornered, moves.perturb(domain, s.x, s.steps), s.x)
        x_scales = uniform(x, tree.max_abs(domain._x_scales(point)))
        here = Linearization.at(
            constraints, layout, point, x_scales, feasibility_tol, matrix_free, kkt_solver
        )
        tolerance = tree.finite_or_zero(here.rows.tolerance + noise)
        steps = _Steps(constraints, domain, here, tolerance, max_steps)
        return steps.run(steps.begin(s, noise)), tolerance, perturbations + s.is_cornered

    def is_stuck(s: _Search, perturbations: Array) -> Array:
        return s.is_cornered & (perturbations >= _MOST_PERTURBATIONS)

    def unfinished(carry: tuple[_Search, Array, Array]) -> Array:
        s, _, perturbations = carry
        return ~s.done & ~is_stuck(s, perturbations) & (s.steps < jnp.maximum(max_steps, 1))

    zeros, no = jnp.zeros(layout.size, tree.dtype(x)), jnp.asarray(False)
    start = _Search(x, zeros, jnp.asarray(_FIRST_REACH, zeros.dtype), zeros, jnp.int32(0), no, no)
    with hints.repeats(5, is_long=True):
        end, tolerance, perturbations = jax.lax.while_loop(
            unfinished, relinearize, (start, zeros, jnp.int32(0))
        )
    stuck = jnp.any(jnp.abs(layout.clip(end.values)) > tolerance) & is_stuck(end, perturbations)
    return Restored(end.x, end.values, tolerance, end.steps, stuck)


class _Trial(NamedTuple):
    """Violations are norms of the scaled rows, with their back-off."""

    x: PyTree
    values: Array
    length: Array
    before: Array
    after: Array
    predicted: Array
    depth: Array  # The largest value among the rows that the step was aimed at.
    force: Array  # Of the multipliers; zero if the subproblem was too long to solve.
    is_whole: Array  # Whether the step solves the linearisation.


@dataclasses.dataclass(frozen=True)
class _Steps:
    """Those that one linearisation serves."""

    constraints: Callable[[PyTree], Array]
    domain: Domain
    here: Linearization
    tolerance: Array
    max_steps: int | Array

    def begin(self, s: _Search, noise: Scalar) -> _Search:
        here, usable = self.here, tree.all_finite(self.here.values)
        close = self._is_within(here.values, self.tolerance / 4 + 0.75 * noise)
        return s._replace(
            x=tree.where(usable, here.x, s.x),
            values=jnp.where(usable | (s.steps == 0), here.values, s.values),
            reach=jnp.where(s.is_cornered, 1, s.reach),
            reusable=s.steps < self.max_steps,
            done=close | ~usable | (s.steps >= self.max_steps),
        )

    def run(self, s: _Search) -> _Search:
        with hints.repeats(2, is_long=True):
            s = jax.lax.while_loop(lambda s: s.reusable & ~s.done, self._step, s)
        return s._replace(reach=tree.finite_or_zero(s.reach))

    def _is_within(self, values: Array, tolerance: Array) -> Array:
        return tree.every(jnp.abs(self.here.layout.clip(values)) <= tolerance)

    def _trial(self, s: _Search) -> _Trial:
        here, layout, scales = self.here, self.here.layout, tree.nonzero(self.here.rows.norms)
        safe_side = jnp.minimum(4 * here.rows.round_off, self.tolerance / 2)
        # A row that holds is pushed no further, for its margin may be out of reach.
        margins = jnp.where(s.values > 0, s.margins, jnp.minimum(s.margins, -s.values / 2))
        aim = jnp.where(layout.is_eq, 0, margins + safe_side)
        metric = tree.mul(here.x_scales, here.x_scales)
        subproblem = here.subproblem(euclidean(self.domain), scales, metric, s.reach)
        subproblem = dataclasses.replace(subproblem, x=s.x, values=(s.values + aim) / scales)
        solution = subproblem.solve(tree.zeros_like(s.x), jnp.zeros_like(scales))
        x = self.domain._lift(solution.x)
        values = hints.as_piece(lambda: self.constraints(x))
        rows = subproblem.values, (values + aim) / scales, solution.linearized
        before, after, predicted = (tree.norm(layout.clip(scaled)) for scaled in rows)
        depth = jnp.max(jnp.where(solution.multipliers != 0, rows[1], -jnp.inf), initial=-jnp.inf)
        length, force = moves.distance(s.x, x, here.x_scales), tree.norm(solution.multipliers)
        is_whole = subproblem.edge_shift(solution) == 0
        return _Trial(x, values, length, before, after, predicted, depth, force, is_whole)

    def _step(self, s: _Search) -> _Search:
        here, trial = self.here, self._trial(s)
        within = self._is_within(trial.values, self.tolerance)
        # A long step that lands deep inside has passed nearer feasible points.
        overshot = (trial.depth < -trial.before / 20) & (trial.length > _SHORT_STEP / 3)
        overshot &= within & (2 * s.steps < self.max_steps)
        accepted = ((trial.after <= trial.before) | within) & ~overshot
        # A short step that solves the linearisation yet gains little has met a count or round-off.
        rough = (trial.after > trial.before / 2) & trial.is_whole & (trial.length <= _SHORT_STEP)
        rough &= jnp.any(~here.layout.is_eq & (s.values > self.tolerance))
        wider = back_off.doubled(s.margins, s.values / 2)
        following = s._replace(
            x=tree.where(accepted, trial.x, s.x),
            values=jnp.where(accepted, trial.values, s.values),
            reach=_next_reach(s.reach, trial, accepted, overshot, rough),
            margins=jnp.where(rough & (s.values > 0), wider, s.margins),
            steps=s.steps + 1,
        )
        fast = accepted & (trial.after <= trial.before / 4)
        retries = ~accepted & (moves.distance(here.x, s.x, here.x_scales) == 0)
        retries &= following.reach >= _shortest(s.reach)
        return following._replace(
            reusable=(fast | retries) & (following.steps < self.max_steps),
            done=within & accepted & (self._is_within(trial.values, self.tolerance / 4) | ~fast),
        )


def _next_reach(
    reach: Array, trial: _Trial, accepted: Array, overshot: Array, rough: Array
) -> Array:
    """As for a trust region, by the share of the predicted fall that came true."""
    gained = trial.before - trial.after >= 0.1 * (trial.before - trial.predicted)
    grows = rough | (gained & accepted & (trial.after < trial.before))
    used = jnp.where(trial.force > 0, jnp.minimum(reach, trial.force), reach)
    longer = jnp.minimum(3 * reach, tree.eps(reach) ** -0.5)
    return jnp.where(grows, longer, used / jnp.where(overshot, 1.5, 4))


def _shortest(reach: Array) -> float:
    """Of the reaches worth trying."""
    return tree.eps(reach) ** 0.75
