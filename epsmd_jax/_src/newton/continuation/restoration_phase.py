"""What the default method tries before it gives up, or settles for less than it has seen.

The objective can draw a run into a corner before the penalty has risen. So a run that is stuck goes
back to its least violated point, and drops the objective until it is feasible, as in Ipopt's
restoration phase. Only if that fails too does it look for the least violation, and end there.
"""

import enum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.core import status
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.newton.local_step import Goal, Restart, StepInfo
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import is_traced
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.judge import negligible
from epsmd_jax._src.verdict.point import Point

_MOST_RETURNS = 3
_JAMMED = 1e3
_FIRMER = 2  # With far more, the penalty on round-off hides what is left to gain in float32.
# Steps that come no nearer to the constraints: without the objective, and with it. A truss can
# crawl along just outside, with no feasible point to show for its gains.
_NEARER, _PATIENCE_SEEKING, _LONGEST_OUTSIDE = 0.9, 40, 300
_PATIENCE = 8  # Likewise, once the penalty overwhelms the objective.
# Of the largest float. An objective beyond this power either way is scaled, or products overflow.
_SAFE_POWER = 0.15


class Phase(enum.IntEnum):
    OPTIMISE = 0
    RESTORE = 1  # The objective is dropped.
    LEAST_VIOLATION = 2


class _Move(NamedTuple):
    """Attributes:
    goes_back: Whether the solver starts again from the best point passed.
    clears: Whether the event has been answered.
    """

    phase: Array | int
    restart: Array | int = Restart.NONE
    goes_back: Array | bool = False
    clears: bool = True


class RestorationPhase(NamedTuple):
    """Attributes:
    best: Of the points passed, by their true figures.
    returns: How often the run has gone back to it.
    waited: The steps since one came clearly nearer to the constraints, or was the best yet.
    unit: The steps see the objective divided by this.
    is_only: Whether the run may not go back at all, since another attempt follows it.
    """

    best: Point
    phase: Array
    returns: Array
    waited: Array
    unit: Array
    is_only: Array

    @classmethod
    def start(cls, x: PyTree, layout: Layout) -> Self:
        count, no, one = jnp.int32(0), jnp.asarray(False), jnp.ones((), tree.dtype(x))
        return cls(Point.none(x, layout), jnp.int32(Phase.OPTIMISE), count, count, one, no)

    @property
    def weight(self) -> Array:
        return jnp.where(self.phase == Phase.RESTORE, 0, 1 / self.unit)

    @property
    def may_return(self) -> Array:
        return (self.phase == Phase.OPTIMISE) & (self.returns < _MOST_RETURNS) & ~self.is_only

    def aimed(self, goal: Goal) -> Goal:
        """Each return is under a higher penalty, or it would only repeat the run."""
        firmness = jnp.where(self.returns > 0, _FIRMER ** self.returns.astype(self.unit.dtype), 0)
        return goal._replace(
            accuracy=goal.accuracy * self.weight,
            tolerable=goal.tolerable * self.weight,
            smoothing=goal.smoothing * self.weight,
            in_user_units=self.phase == Phase.LEAST_VIOLATION,
            has_objective=self.phase != Phase.RESTORE,
            least_penalty=firmness,
            may_give_way=self.may_return & (self.waited >= _PATIENCE) & goal.final,
            weight=1 / self.unit,
        )

    def passing(self, here: Point, layout: Layout, is_first: Array) -> Self:
        # The start was measured before its tolerance was known.
        best = self.best._replace(
            tolerance=jnp.where(is_first, here.tolerance, self.best.tolerance)
        )
        nearer = here.violation(layout) < _NEARER * best.violation(layout)
        is_best = here.is_feasible(layout) & (here.objective < best.objective)
        waited = jnp.where(nearer | is_best, 0, self.waited + 1)
        return self._replace(best=best.or_better(here, layout), waited=waited)

    def forgetting(self, layout: Layout) -> Self:
        """For when the figures of the points passed no longer hold."""
        return self.start(self.best.x, layout)._replace(unit=self.unit, is_only=self.is_only)

    @property
    def is_due(self) -> Array:
        return (self.phase != Phase.OPTIMISE) | (self.waited >= _LONGEST_OUTSIDE)

    def review(
        self, info: StepInfo, layout: Layout, is_first: Array
    ) -> tuple[Self, Array, PyTree, Array]:
        """The next state, how and where to start again, and what is left of the event."""
        here, verdict, point_info, best = info.point, info.verdict, info.point_info, self.best
        is_overdue = (self.waited >= _LONGEST_OUTSIDE) & jnp.isfinite(here.objective)
        is_overdue &= (verdict == Status.RUNNING) & (self.phase != Phase.RESTORE) & ~self.may_return
        feasible, extreme = here.is_feasible(layout), is_first & _is_extreme(info.value)
        solved, stalled = verdict == Status.CONVERGED, verdict == Status.STALLED
        infeasible, nearly = verdict == Status.INFEASIBLE, stalled & ~feasible
        margin = negligible(point_info.accuracy, here)
        beaten = best.is_feasible(layout) & best.beats(here, point_info.multipliers, layout, margin)
        optimising, restoring = self.phase == Phase.OPTIMISE, self.phase == Phase.RESTORE
        may_return, ended = self.may_return, verdict != Status.RUNNING
        # A stall with much left to gain comes from runaway multipliers, as where none exist.
        jammed = info.reduction > _JAMMED * point_info.accuracy
        moves = [
            (extreme, _Move(self.phase, Restart.BLANK)),
            (may_return & nearly, _Move(Phase.RESTORE, Restart.WARM)),
            (may_return & (self.waited >= _LONGEST_OUTSIDE), _Move(Phase.RESTORE, Restart.BLANK)),
            (may_return & solved & beaten, _Move(Phase.OPTIMISE, Restart.WARM, True)),
            (
                may_return & jnp.where(stalled, jammed | beaten, infeasible & beaten),
                _Move(Phase.OPTIMISE, Restart.COLD, True),
            ),
            (may_return & infeasible, _Move(Phase.RESTORE, Restart.COLD, True)),
            (optimising & (infeasible | nearly) & ~beaten, _Move(Phase.LEAST_VIOLATION)),
            (restoring & (feasible | solved), _Move(Phase.OPTIMISE, Restart.COLD)),
            (
                restoring & (ended | (self.waited >= _PATIENCE_SEEKING)),
                _Move(Phase.LEAST_VIOLATION, Restart.COLD, ~nearly),
            ),
            (feasible, _Move(Phase.OPTIMISE, clears=False)),
        ]
        phase, restart, goes_back, clears = _first(moves, _Move(self.phase, clears=False))
        restarts = restart > Restart.NONE
        following = self._replace(
            phase=phase,
            returns=self.returns + (optimising & restarts & ~extreme),
            waited=jnp.where(restarts, 0, self.waited),
            unit=jnp.where(extreme, info.value, self.unit),
        )
        x = tree.where(goes_back == 1, best.x, here.x)
        return (
            following,
            restart,
            x,
            status.first_of((is_overdue, Status.STALLED), (clears == 0, verdict)),
        )


def _first(moves: list[tuple[Array, _Move]], otherwise: _Move) -> Array:
    """The first move that applies, as a vector."""

    def row(move: _Move) -> Any:
        return (jnp if is_traced(move) else np).array(move, np.int32)

    places = np.arange(len(moves), dtype=np.int32)
    first = jnp.min(jnp.where(jnp.stack([applies for applies, _ in moves]), places, len(moves)))
    table = jnp.stack([*(row(move) for _, move in moves), row(otherwise)])
    return jax.lax.dynamic_index_in_dim(table, first, 0, False, allow_negative_indices=False)


def _is_extreme(value: Array) -> Array:
    safe = float(jnp.finfo(value.dtype).max) ** _SAFE_POWER
    return ((value > safe) & (value < jnp.inf)) | ((value > 0) & (value < 1 / safe))
