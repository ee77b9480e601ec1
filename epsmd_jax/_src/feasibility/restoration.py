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
from epsmd_jax._src.feasibility.linearization import Survey
from epsmd_jax._src.linear.by_products import ByProducts
from epsmd_jax._src.linear.choice import choose_kkt_solver
from epsmd_jax._src.linear.jacobian import prefers_products
from epsmd_jax._src.linear.kkt_solver import KKTSolver
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.sampling.holdout import Shortage
from epsmd_jax._src.support import hints, tree
from epsmd_jax._src.support.tree import PyTree, Scalar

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
    back_off: Array  # How far inside each inequality the steps aim.
    steps: Array
    reusable: Array  # Whether the Jacobian still serves: the step gained much, or x has not moved.
    done: Array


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
    *,
    noise: Scalar = 0.0,
    max_steps: int | Array = MOST_STEPS,
    matrix_free: bool | None = None,
) -> Restored:
    """Moves `x` by nearest-point steps until the constraints hold, up to their `noise`."""
    eps = tree.eps(x)
    shortest = eps**0.75  # Of the reaches worth trying.
    kkt_solver = (
        _kkt_solver(constraints, layout, x)
        if matrix_free is None and domain._is_separable
        else None
    )

    def attempt(here: Survey, tolerance: Array, s: _Search) -> _Search:
        scales = tree.nonzero(here.rows.norms)
        safe_side = jnp.minimum(4 * here.rows.round_off, tolerance / 2)
        # A row that holds is pushed no further, for its margin may be out of reach.
        back_off = jnp.where(s.values > 0, s.back_off, jnp.minimum(s.back_off, -s.values / 2))
        aim = jnp.where(layout.is_eq, 0, back_off + safe_side)
        subproblem = dataclasses.replace(
            here.subproblem(
                euclidean(domain), scales, tree.mul(here.x_scales, here.x_scales), s.reach
            ),
            x=s.x,
            values=(s.values + aim) / scales,
        )
        solution = subproblem.solve(tree.zeros_like(x), jnp.zeros_like(scales))
        trial = domain._lift(solution.x)
        values = hints.as_piece(lambda: constraints(trial))
        before, after = (tree.norm(layout.clip((c + aim) / scales)) for c in (s.values, values))
        excess = jnp.abs(layout.clip(values))
        within = tree.every(excess <= tolerance)
        length = moves.distance(s.x, trial, here.x_scales)
        # A long step that lands deep inside has passed nearer feasible points.
        depth = jnp.where(solution.multipliers != 0, (values + aim) / scales, -jnp.inf)
        overshot = (jnp.max(depth, initial=-jnp.inf) < -before / 20) & (length > _SHORT_STEP / 3)
        overshot &= within & (2 * s.steps < max_steps)
        within &= ~overshot
        accepted = ((after <= before) | within) & ~overshot
        at_origin = moves.distance(here.x, s.x, here.x_scales) == 0
        fast = accepted & (after <= before / 4)
        # A short step that solves the linearisation yet gains little has met a count or round-off.
        rough = (
            (after > before / 2)
            & (subproblem.edge_shift(solution) == 0)
            & (length <= _SHORT_STEP)
            & jnp.any(~layout.is_eq & (s.values > tolerance))
        )
        force = tree.norm(solution.multipliers)  # Zero if the subproblem was too long to solve.
        shorter = jnp.where(force > 0, jnp.minimum(s.reach, force), s.reach) / jnp.where(
            overshot, 1.5, 4
        )
        gained = before - after >= 0.1 * (before - tree.norm(layout.clip(solution.linearized)))
        reach = jnp.where(
            rough | (gained & accepted & (after < before)),
            jnp.minimum(3 * s.reach, eps**-0.5),
            shorter,
        )
        return _Search(
            x=tree.where(accepted, trial, s.x),
            values=jnp.where(accepted, values, s.values),
            reach=reach,
            back_off=jnp.where(rough & (s.values > 0), 2 * s.back_off + s.values / 2, s.back_off),
            steps=s.steps + 1,
            reusable=(fast | (~accepted & at_origin & (reach >= shortest)))
            & (s.steps + 1 < max_steps),
            done=within & (tree.every(excess <= tolerance / 4) | ~fast),
        )

    def relinearize(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        s, _, perturbations = carry
        retrying = s.reach < shortest
        point = tree.where(retrying, moves.perturb(domain, s.x, s.steps), s.x)
        x_scales = uniform(x, tree.max_abs(domain._x_scales(point)))
        here = Survey.at(
            constraints, layout, point, x_scales, feasibility_tol, matrix_free, kkt_solver
        )
        tolerance = tree.finite_or_zero(here.rows.tolerance + noise)
        close = tree.every(jnp.abs(layout.clip(here.values)) <= tolerance / 4 + 0.75 * noise)
        usable = tree.all_finite(here.values)
        s = s._replace(
            x=tree.where(usable, point, s.x),
            values=jnp.where(usable | (s.steps == 0), here.values, s.values),
            reach=jnp.where(retrying, 1, s.reach),
            reusable=s.steps < max_steps,
            done=close | ~usable | (s.steps >= max_steps),
        )
        with hints.repeats(2, is_long=True):
            s = jax.lax.while_loop(
                lambda s: s.reusable & ~s.done, lambda s: attempt(here, tolerance, s), s
            )
        s = s._replace(reach=tree.finite_or_zero(s.reach))
        return s, tolerance, perturbations + retrying

    def is_stuck(s: _Search, perturbations: Array) -> Array:
        return (s.reach < shortest) & (perturbations >= _MOST_PERTURBATIONS)

    def unfinished(carry: tuple[_Search, Array, Array]) -> Array:
        s, _, perturbations = carry
        return ~s.done & ~is_stuck(s, perturbations) & (s.steps < jnp.maximum(max_steps, 1))

    zeros, no = jnp.zeros(layout.size, tree.dtype(x)), jnp.asarray(False)
    start = _Search(x, zeros, jnp.asarray(_FIRST_REACH, zeros.dtype), zeros, jnp.int32(0), no, no)
    with hints.repeats(5, is_long=True):
        end, tolerance, perturbations = jax.lax.while_loop(
            unfinished, relinearize, (start, zeros, jnp.int32(0))
        )
    violated = jnp.any(jnp.abs(layout.clip(end.values)) > tolerance)
    return Restored(
        end.x, end.values, tolerance, end.steps, violated & is_stuck(end, perturbations)
    )
