"""The prox-linear subproblem, solved through its dual.

    minimise over z in X:   ⟨G, z − x⟩ + p‖v(c + J(z − x))‖₂ + D(z, x)/γ

The dual maximises over `‖λ‖₂ ≤ p`, `λ_ineq ≥ 0`. Its inner minimiser `z(λ)` is a mirror step along
`G + Jᵀλ`, and its gradient is the linearised constraint `c + J(z(λ) − x)`.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.kernels import mirror_step
from epsmd_jax._src.domains import Domain
from epsmd_jax._src.linear import linalg
from epsmd_jax._src.linear.jacobian import Jacobian, TreeOperator
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import PyTree, Scalar, tree
from epsmd_jax._src.support.staging import until_all_done


class Solution(NamedTuple):
    x: PyTree
    y: PyTree
    multipliers: Array
    linearized: Array


class _Search(NamedTuple):
    point: Solution
    shift: Array  # The multiplier of the ball `‖λ‖ ≤ p`.
    blocked: Array  # Inequalities at zero that the last Newton direction pushed negative.
    iteration: Array
    done: Array


class _Line(NamedTuple):
    trial: Solution
    length: Array  # Of the next trial.
    low: tuple[Array, Array]  # The bracket's ends, each a length and the dual's slope there.
    high: tuple[Array, Array]
    attempts: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class Subproblem:
    """The data of one subproblem, with constraint rows scaled to about unit length.

    Attributes:
        metric: γ for each entry of x.
        x_scales: The lengths in which steps are measured.
        round_off: The round-off error of each constraint.
        softness: If above zero, violations r cost `‖r‖²/(2·softness)` while `‖λ‖ < p`.
    """

    domain: Domain
    layout: Layout
    x: PyTree
    values: Array
    jacobian: Jacobian
    round_off: Array
    x_scales: PyTree
    metric: PyTree
    penalty: Array
    softness: Scalar = 0.0
    most_iterations: int = 60

    def solve(self, gradient: PyTree, guess: Array) -> Solution:
        """Active-set Newton ascent on the dual, from the multipliers `guess`."""
        guess = self.admissible(guess)
        direction = tree.add(gradient, self.jacobian.transpose(guess))
        start = self._step(self._origin, tree.mul(self.metric, direction), 1.0, guess)
        if not self.layout.size:
            return start
        search = _Search(
            start, self.edge_shift(start), guess != guess, jnp.int32(0), self._is_solved(start)
        )
        return until_all_done(self._improve, search).point

    def admissible(self, multipliers: Array) -> Array:
        """The projection on the dual's feasible set."""
        return self._shrink(self.layout.clip(multipliers))

    def edge_shift(self, point: Solution) -> Array:
        """`‖linearised violation‖ / p` if λ is on the edge of its ball, and otherwise zero."""
        unit = point.multipliers / self.penalty
        on_edge = tree.total(unit**2) >= 1 - 1e3 * tree.eps(unit)
        outward = jnp.maximum(tree.total(unit * self._ascent(point)), 0)
        return jnp.where(on_edge, outward / self.penalty, 0)

    def sensitivity(self, point: Solution, shift: Array) -> TreeOperator:
        """`−∂z/∂G` at a solution: γ times the projector on its active face, softened by `shift`."""
        weigh = self._mirror_slope(point.y)
        if not self.layout.size:
            return weigh
        solve = self._gram_solver(weigh, self.layout.is_eq | (point.multipliers > 0), shift)

        def project(vector: PyTree) -> PyTree:
            reaction = self.jacobian.transpose(solve(self.jacobian.apply(weigh(vector))))
            return weigh(tree.sub(vector, reaction))

        return project

    def proximal_curvature(self) -> TreeOperator:
        """The Hessian of `D(·, x)/γ` at x."""
        _, slope = jax.linearize(self.domain.to_dual, self.x)
        return lambda move: tree.div(slope(move), self.metric)

    @functools.cached_property
    def _origin(self) -> PyTree:
        return self.domain.to_dual(self.x)

    def _dual_length(self, move: PyTree) -> Array:
        return tree.max_abs(tree.div(move, self.x_scales) if self.domain._is_euclidean else move)

    def _step(self, y: PyTree, direction: PyTree, length: Scalar, multipliers: Array) -> Solution:
        # Stepping from the last dual point, not from x, refines away the round-off of a long step.
        z, y = mirror_step(self.domain, y, direction, length)
        return Solution(z, y, multipliers, self.values + self.jacobian.apply(tree.sub(z, self.x)))

    def _shrink(self, multipliers: Array) -> Array:
        return multipliers / jnp.maximum(tree.norm(multipliers / self.penalty), 1)

    def _ascent(self, point: Solution) -> Array:
        return point.linearized - self.softness * point.multipliers

    def _mirror_slope(self, y: PyTree) -> TreeOperator:
        _, slope = jax.linearize(self.domain.mirror, y)

        def weigh(vector: PyTree) -> PyTree:
            step = tree.mul(self.metric, vector)
            # A user's projection may have a NaN slope, as a norm has at zero.
            return jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), slope(step), step)

        return weigh

    def _gram_solver(self, weigh: TreeOperator, free: Array, shift: Array) -> linalg.Operator:
        step_size = tree.max_abs(tree.div(self.metric, tree.mul(self.x_scales, self.x_scales)))
        floor = 1e-3 * linalg.damping(shift) * step_size
        return self.jacobian.gram_solver(weigh, free, shift + self.softness + floor)

    def _is_solved(self, point: Solution) -> Array:
        error = self._ascent(point) - self.edge_shift(point) * point.multipliers
        error = jnp.where(point.multipliers > 0, error, self.layout.clip(error))
        moved = tree.max_abs(tree.div(tree.sub(point.x, self.x), self.x_scales))
        # A step gains about its length squared, which an error in the constraints must not undo.
        slack = 2 * self.round_off + jnp.clip(1e-3 * moved, 100 * tree.eps(error), 1e-4) * moved
        slack += tree.eps(error) ** 0.5 * tree.max_abs(self.layout.clip(point.linearized))
        return ~jnp.any(jnp.abs(error) > slack)

    def _improve(self, search: _Search) -> _Search:
        point, shift = search.point, search.shift
        multipliers, ascent = point.multipliers, self._ascent(point)
        weigh = self._mirror_slope(point.y)
        free = self.layout.is_eq | (multipliers > 0) | ((ascent > 0) & ~search.blocked)
        solve = self._gram_solver(weigh, free, shift)
        target = multipliers + solve(ascent - shift * multipliers)

        # One Newton step on the secular equation `1/‖target(shift)‖ = 1/p`.
        length = tree.norm(target)
        unit = target / tree.nonzero(length)
        slope = tree.nonzero(tree.total(unit * solve(unit)))
        next_shift = jnp.where(
            length > 0, jnp.maximum(shift + (length / self.penalty - 1) / slope, 0), 0
        )

        pushed = ~self.layout.is_eq & (multipliers == 0) & (target < 0)
        goal = self._feasible_goal(point, target, weigh)
        moved = self._line_search(point, goal, search.done)
        change = tree.max_abs(tree.sub(moved.y, point.y))
        settled = (
            (change <= 4 * tree.eps(shift) * tree.max_abs(point.y))
            & (tree.max_abs(moved.multipliers - multipliers) <= 1e-3 * tree.max_abs(multipliers))
            & (jnp.abs(next_shift - shift) <= 1e-3 * shift)
            & ~jnp.any(pushed | search.blocked)
        )
        done = self._is_solved(moved) | settled | (search.iteration + 1 >= self.most_iterations)
        blocked = jnp.any(pushed) & (search.blocked | pushed)
        return _Search(moved, next_shift, blocked, search.iteration + 1, search.done | done)

    def _feasible_goal(self, point: Solution, target: Array, weigh: TreeOperator) -> Array:
        """Projects `target`, or stops where the first inequality's weight reaches zero.

        Projecting drops many constraints at once, but only stopping is sure to ascend.
        """
        start = point.multipliers
        if self.layout.num_eq == self.layout.size or self.layout.size == 1:
            return self.admissible(target)
        target = self._shrink(jnp.where(start == 0, self.layout.clip(target), target))
        crossing = ~self.layout.is_eq & (target < 0)
        reach = jnp.where(crossing, start / jnp.where(crossing, start - target, 1), 1)
        shortest = -jnp.max(-reach)
        stopped = self.layout.clip(start + shortest * (target - start))
        stopped = jnp.where(crossing & (reach == shortest), 0, stopped)
        projected = self.layout.clip(target)

        def reduction(goal: Array) -> Array:
            force = self.jacobian.transpose(goal - start)
            bend = tree.vdot(force, weigh(force)) + self.softness * tree.total((goal - start) ** 2)
            return tree.total(self._ascent(point) * (goal - start)) - bend / 2

        gains = jax.vmap(reduction)(jnp.stack([projected, stopped]))
        return jnp.where(gains[0] >= jnp.maximum(gains[1], 0), projected, stopped)

    def _line_search(self, point: Solution, goal: Array, idle: Array) -> Solution:
        """Moves towards `goal` until the dual stops rising, by safeguarded secants on its slope."""
        change, eps = goal - point.multipliers, tree.eps(goal)
        first_slope = tree.total(self._ascent(point) * change)
        noise = tree.total((self.round_off + 4 * eps * jnp.abs(point.linearized)) * jnp.abs(change))
        noise += 4 * eps * tree.total(jnp.abs(point.linearized * goal))
        idle |= ~(first_slope > -noise)
        goal, change = jnp.where(idle, point.multipliers, goal), jnp.where(idle, 0, change)
        direction = tree.mul(self.metric, self.jacobian.transpose(change))
        # Where X blocks every entry the dual is flat, and Newton's goal absurdly far.
        farthest = 2 * (self._dual_length(tree.sub(point.y, self._origin)) + 1)

        def attempt(line: _Line) -> _Line:
            length, count = line.length, line.attempts
            multipliers = jnp.where(length == 1, goal, point.multipliers + length * change)
            trial = self._step(point.y, direction, length, multipliers)
            slope = tree.total(self._ascent(trial) * change)
            done = (slope >= -0.02 * first_slope - noise) & (
                (count == 0) | (slope <= 0.5 * first_slope + noise)
            )
            done |= line.done | (count >= self.most_iterations)
            low, low_slope = tree.where(slope > 0, (length, slope), line.low)
            high, high_slope = tree.where(slope > 0, line.high, (length, slope))
            secant = low_slope / tree.nonzero(low_slope - high_slope)
            share = jnp.where(count % 2 == 0, jnp.clip(secant, 1e-3, 0.999), 0.5)
            length = jnp.where(done, length, low + share * (high - low))
            return _Line(trial, length, (low, low_slope), (high, high_slope), count + 1, done)

        length, zero = jnp.fmin(farthest / self._dual_length(direction), 1), jnp.zeros_like(noise)
        start = _Line(point, length, (zero, first_slope), (zero, zero), jnp.int32(0), idle)
        return until_all_done(attempt, start).trial
