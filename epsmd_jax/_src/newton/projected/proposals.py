"""The trial points of one exact step: the prox-linear point, and its Newton correction."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import moves
from epsmd_jax._src.feasibility.subproblem import Solution, Subproblem
from epsmd_jax._src.linear.jacobian import TreeOperator
from epsmd_jax._src.newton.projected.newton import Correction, newton_correction
from epsmd_jax._src.newton.projected.safeguard import Safeguard
from epsmd_jax._src.support import PyTree, Scalar, tree

_SUFFICIENT_DECREASE = 0.1
_LARGEST_SOLVED_TIGHTLY = 32
_LONGEST_DUAL_MOVE = 3.0


class Proposal(NamedTuple):
    x: PyTree
    multipliers: Array
    merit: Array  # Infinite if the safeguard refuses it.
    straying: Array


class PlainStep(NamedTuple):
    proposal: Proposal
    subproblem: Subproblem
    solution: Solution
    move: PyTree
    bent_move: PyTree  # The Hessian times `move`.
    shift: Array  # Above zero if the multipliers are on the edge of their ball.
    violation_left: Array
    predicted_decrease: Array
    merit: Array  # Even if it is too high to accept.

    @property
    def accepted(self) -> Array:
        return jnp.isfinite(self.proposal.merit)


def _lifted(subproblem: Subproblem, solution: Solution, safeguard: Safeguard) -> PyTree:
    domain = safeguard.model.domain
    return solution.x if subproblem.domain is domain else domain._lift(solution.x)


def plain_step(
    subproblem: Subproblem,
    gradient: PyTree,
    guess: Array,
    hessian: TreeOperator,
    safeguard: Safeguard,
) -> PlainStep:
    solution = subproblem.solve(gradient, guess)
    move = tree.sub(solution.x, subproblem.x)
    left = tree.norm(subproblem.layout.clip(solution.linearized))
    predicted = subproblem.penalty * (safeguard.violation - left) - tree.vdot(gradient, move)
    trial = _lifted(subproblem, solution, safeguard)
    merit, _, straying = safeguard.judge(trial)
    required = safeguard.merit - _SUFFICIENT_DECREASE * jnp.maximum(predicted, 0)
    accepted = merit <= required + safeguard.slack(trial)
    proposal = Proposal(trial, solution.multipliers, jnp.where(accepted, merit, jnp.inf), straying)
    shift = subproblem.edge_shift(solution)
    return PlainStep(
        proposal, subproblem, solution, move, hessian(move), shift, left, predicted, merit
    )


def newton_step(
    plain: PlainStep,
    gradient: PyTree,
    hessian: TreeOperator,
    safeguard: Safeguard,
    radius: Array,
    probing: Array,
    seed: Array,
) -> tuple[Proposal, Correction]:
    """Corrects `plain` for curvature; when `probing`, looks for a way down from a saddle."""
    subproblem, domain = plain.subproblem, safeguard.model.domain
    x, eps, proximal = subproblem.x, tree.eps(radius), subproblem.proximal_curvature()
    downhill = tree.sub(proximal(plain.move), plain.bent_move)
    random = tree.scale(eps**0.5, tree.div(moves.random_inward(domain, x, seed), subproblem.metric))
    correction = newton_correction(
        hessian,
        proximal,
        subproblem.sensitivity(plain.solution, plain.shift),
        subproblem.x_scales,
        tree.add_scaled(downhill, probing, random),
        radius,
        1e-4 if tree.size(x) <= _LARGEST_SOLVED_TIGHTLY else jnp.where(probing, 1e-3, 3e-2),
    )
    share: Scalar = 1.0
    if not subproblem.domain._is_euclidean:
        # The radius does not see a tiny weight change by many orders of magnitude.
        dual_move = tree.mul(
            tree.mul(proximal(correction.move), subproblem.metric), domain._entropic_entries(x)
        )
        share = jnp.fmin(_LONGEST_DUAL_MOVE / tree.max_abs(dual_move), 1)
    shifted = tree.add_scaled(gradient, share, correction.gradient_shift)
    # A quadratic bound on the norm cannot overshoot its kink, as a long step on the norm would.
    firm = dataclasses.replace(
        subproblem, softness=plain.shift, penalty=subproblem.penalty * eps**-0.4
    )

    def attempt(
        index: Array, carry: tuple[Array, Array, Proposal]
    ) -> tuple[Array, Array, Proposal]:
        """The second attempt aims off by the first one's error, to follow curved constraints."""
        values, guess, best = carry
        solution = dataclasses.replace(firm, values=values).solve(shifted, guess)
        trial = _lifted(subproblem, solution, safeguard)
        merit, reached, straying = safeguard.judge(trial)
        multipliers = jnp.where(
            index == 0, subproblem.admissible(solution.multipliers), best.multipliers
        )
        proposal = Proposal(trial, multipliers, merit, straying)
        corrected = values + tree.finite_or_zero(reached - solution.linearized)
        best = tree.where((index == 0) | (merit < best.merit), proposal, best)
        return corrected, solution.multipliers, best

    start = (subproblem.values, plain.solution.multipliers, plain.proposal)
    return jax.lax.fori_loop(0, 2 if subproblem.layout.size else 1, attempt, start)[2], correction
