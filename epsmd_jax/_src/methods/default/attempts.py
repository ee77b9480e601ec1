"""What the default method tries before it gives up, or settles for less than it has seen.

The objective can draw a run into a corner before the penalty has risen. So a run that is stuck goes
back to its least violated point, and drops the objective until it is feasible, as in Ipopt's
restoration phase. Only if that fails too does it look for the least violation, and end there.
"""

import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.local_step import Goal, Report
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict import status
from epsmd_jax._src.verdict.judge import negligible
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.status import Status

_MOST_RETURNS = 3
_JAMMED = 1e3
_FIRMER = 10
# Steps that come no nearer to the constraints: before the objective gives way, and without it.
_NEARER, _PATIENCE, _PATIENCE_SEEKING = 0.9, 8, 40
_LONGEST_OUTSIDE = 300
# Of the largest float. An objective beyond this power either way is scaled, or products overflow.
_SAFE_POWER = 0.15


class Aim(enum.IntEnum):
    OPTIMUM = 0
    FEASIBILITY = 1
    LEAST_VIOLATION = 2


class Restart(NamedTuple):
    """Whether to go on from `x` instead: `warm`, or `cold` with only the sizes, or `blank`."""

    x: PyTree
    warm: Array
    cold: Array
    blank: Array


class Attempts(NamedTuple):
    """Attributes:
    best: Of the points passed, by their true figures.
    is_near: Whether it was all but feasible when it last dropped the objective.
    returns: How often the run has gone back to it.
    waited: The steps since one came clearly nearer to the constraints.
    unit: The steps see the objective divided by this.
    is_only: Whether the run may not go back at all, since another attempt follows it.
    """

    best: Point
    aim: Array
    is_near: Array
    returns: Array
    waited: Array
    unit: Array
    is_only: Array

    @classmethod
    def start(cls, x: PyTree, layout: Layout) -> Self:
        count, no, one = jnp.int32(0), jnp.asarray(False), jnp.ones((), tree.dtype(x))
        return cls(Point.none(x, layout), jnp.int32(Aim.OPTIMUM), no, count, count, one, no)

    @property
    def weight(self) -> Array:
        return jnp.where(self.aim == Aim.FEASIBILITY, 0, 1 / self.unit)

    @property
    def may_return(self) -> Array:
        return (self.aim == Aim.OPTIMUM) & (self.returns < _MOST_RETURNS) & ~self.is_only

    @property
    def _is_overdue(self) -> Array:
        """A run that crawls along just outside has no feasible point to show for its gains."""
        return self.may_return & (self.waited >= _LONGEST_OUTSIDE)

    def aimed(self, goal: Goal) -> Goal:
        """Each return is under a higher penalty, or it would only repeat the run."""
        firmness = jnp.where(self.returns > 0, _FIRMER ** self.returns.astype(self.unit.dtype), 0)
        return goal._replace(
            accuracy=goal.accuracy * self.weight,
            tolerable=goal.tolerable * self.weight,
            smoothing=goal.smoothing * self.weight,
            in_user_units=self.aim == Aim.LEAST_VIOLATION,
            has_objective=self.aim != Aim.FEASIBILITY,
            least_penalty=firmness,
            may_give_way=self.may_return & (self.waited >= _PATIENCE) & goal.final,
            weight=1 / self.unit,
        )

    def passing(self, here: Point, layout: Layout) -> Self:
        nearer = here.violation(layout) < _NEARER * self.best.violation(layout)
        waited = jnp.where(nearer | here.is_feasible(layout), 0, self.waited + 1)
        return self._replace(best=self.best.or_better(here, layout), waited=waited)

    def needs_review(self, here: Point, report: Report, is_first: Array) -> Array:
        """Not on the way, nor at an end that no point passed has clearly beaten."""
        lower = self.best.objective < here.objective - negligible(report.facts.accuracy, here)
        is_plain = (report.verdict == Status.RUNNING) | (
            (report.verdict == Status.CONVERGED) & ~lower
        )
        is_plain &= ~self._is_overdue
        return ~is_plain | (self.aim != Aim.OPTIMUM) | (is_first & _is_extreme(report.value))

    def review(
        self, here: Point, report: Report, layout: Layout, is_first: Array
    ) -> tuple[Self, Restart, Array]:
        """After a step from `here`: the next attempts, where to go on, and the verdict."""
        verdict, facts, feasible = report.verdict, report.facts, here.is_feasible(layout)
        best, ended = self.best, verdict != Status.RUNNING
        stalled, converged = verdict == Status.STALLED, verdict == Status.CONVERGED
        nearly = (stalled | self._is_overdue) & ~feasible  # It then needs feasibility where it is.
        stuck = (verdict == Status.INFEASIBLE) | nearly
        margin = negligible(facts.accuracy, here)
        beaten = best.is_feasible(layout) & best.beats(here, facts.multipliers, layout, margin)
        # A stall far from the goal is one of the multipliers, and not of rounding.
        jammed = stalled & (report.gain > _JAMMED * facts.accuracy)
        going_back = self.may_return & (converged | stalled | stuck) & (beaten | jammed) & ~nearly

        seeking = self.aim == Aim.FEASIBILITY
        seek = self.may_return & stuck & ~going_back
        found = (self.aim != Aim.OPTIMUM) & (feasible | (seeking & converged))
        spent = (self.aim == Aim.OPTIMUM) & stuck & ~self.may_return & ~beaten
        yielding = (seeking & (ended | (self.waited >= _PATIENCE_SEEKING)) & ~found) | spent
        aims = (seek, Aim.FEASIBILITY), (yielding, Aim.LEAST_VIOLATION), (found, Aim.OPTIMUM)

        extreme = is_first & _is_extreme(report.value)
        is_near = jnp.where(seek, nearly & stalled, self.is_near)
        switching = seek | (seeking & (found | yielding))
        cold = extreme | (going_back & ~converged) | (switching & ~is_near)
        following = type(self)(
            best=best,
            is_only=self.is_only,
            is_near=is_near,
            aim=status.first_of(*aims, (~found, self.aim)),
            returns=self.returns + (going_back | seek),
            waited=jnp.where(cold | switching, 0, self.waited),
            unit=jnp.where(extreme, report.value, self.unit),
        )
        x = tree.where(extreme | nearly | found, here.x, best.x)
        goes_on = cold | going_back | switching | yielding
        return (
            following,
            Restart(x, going_back | switching, cold, extreme | self._is_overdue),
            status.first_of((~goes_on, verdict)),
        )


def _is_extreme(value: Array) -> Array:
    safe = float(jnp.finfo(value.dtype).max) ** _SAFE_POWER
    return ((value > safe) & (value < jnp.inf)) | ((value > 0) & (value < 1 / safe))
