"""What the default method tries before it gives up, or settles for less than it has seen.

The objective can draw a run into a corner before the penalty has risen. So a run that is stuck goes
back to its least violated point, and drops the objective until it is feasible, as in Ipopt's
restoration phase. Only if that fails too does it look for the least violation, and end there.
"""

import enum
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.core.status import Status, first_of
from epsmd_jax._src.newton.local_step import Goal, Restart, StepInfo
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import PyTree, tree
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
    LAST_ATTEMPT = 3  # `OPTIMISE` with no return left. It is stored as that.


class _Move(NamedTuple):
    to: Phase
    restart: Restart = Restart.NONE
    goes_back: bool = False  # To the best point passed.
    clears: bool = True  # Whether the event has been answered, and so does not end the run.


class _Events(NamedTuple):
    """What a step can end in. "Beaten" is by a feasible point that the run has passed."""

    feasible: Any
    solved: Any
    solved_but_beaten: Any
    stalled_outside: Any
    jammed_or_beaten: Any
    infeasible: Any
    stuck_at_its_best: Any
    ended: Any
    long_outside: Any
    no_nearer: Any


_ON = _Events(*range(len(_Events._fields)))
# In each phase the first event that has happened decides. With none, the phase stays.
_MOVES = {
    Phase.OPTIMISE: {
        _ON.stalled_outside: _Move(Phase.RESTORE, Restart.WARM),
        _ON.long_outside: _Move(Phase.RESTORE, Restart.BLANK),
        _ON.solved_but_beaten: _Move(Phase.OPTIMISE, Restart.WARM, goes_back=True),
        _ON.jammed_or_beaten: _Move(Phase.OPTIMISE, Restart.COLD, goes_back=True),
        _ON.infeasible: _Move(Phase.RESTORE, Restart.COLD, goes_back=True),
    },
    Phase.LAST_ATTEMPT: {_ON.stuck_at_its_best: _Move(Phase.LEAST_VIOLATION)},
    Phase.RESTORE: {
        _ON.feasible: _Move(Phase.OPTIMISE, Restart.COLD),
        _ON.solved: _Move(Phase.OPTIMISE, Restart.COLD),
        _ON.stalled_outside: _Move(Phase.LEAST_VIOLATION, Restart.COLD),
        _ON.ended: _Move(Phase.LEAST_VIOLATION, Restart.COLD, goes_back=True),
        _ON.no_nearer: _Move(Phase.LEAST_VIOLATION, Restart.COLD, goes_back=True),
    },
    Phase.LEAST_VIOLATION: {_ON.feasible: _Move(Phase.OPTIMISE, clears=False)},
}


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
    def _current(self) -> Array:
        is_last = (self.returns >= _MOST_RETURNS) | self.is_only
        return jnp.where((self.phase == Phase.OPTIMISE) & is_last, Phase.LAST_ATTEMPT, self.phase)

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
            may_give_way=(self._current == Phase.OPTIMISE)
            & (self.waited >= _PATIENCE)
            & goal.final,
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

    def _events(self, info: StepInfo, layout: Layout) -> _Events:
        here, best, accuracy = info.point, self.best, info.point_info.accuracy
        solved, stalled = info.verdict == Status.CONVERGED, info.verdict == Status.STALLED
        feasible, infeasible = here.is_feasible(layout), info.verdict == Status.INFEASIBLE
        beaten = best.beats(here, info.point_info.multipliers, layout, negligible(accuracy, here))
        beaten &= best.is_feasible(layout)
        # A stall with much left to gain comes from runaway multipliers, as where none exist.
        jammed = stalled & (info.reduction > _JAMMED * accuracy)
        return _Events(
            feasible=feasible,
            solved=solved,
            solved_but_beaten=solved & beaten,
            stalled_outside=stalled & ~feasible,
            jammed_or_beaten=jammed | ((stalled | infeasible) & beaten),
            infeasible=infeasible,
            stuck_at_its_best=(infeasible | (stalled & ~feasible)) & ~beaten,
            ended=info.verdict != Status.RUNNING,
            long_outside=self.waited >= _LONGEST_OUTSIDE,
            no_nearer=self.waited >= _PATIENCE_SEEKING,
        )

    def review(
        self, info: StepInfo, layout: Layout, is_first: Array
    ) -> tuple[Self, Array, PyTree, Array]:
        """The next state, how and where to start again, and what is left of the event."""
        phase, events = self._current, self._events(info, layout)
        to, restart, goes_back, clears = _move(phase, events)
        to = jnp.where(to == Phase.LAST_ATTEMPT, Phase.OPTIMISE, to)
        following = self._replace(
            phase=to,
            returns=self.returns + ((phase == Phase.OPTIMISE) & (restart > Restart.NONE)),
            waited=jnp.where(restart > Restart.NONE, 0, self.waited),
        )
        # The two last phases have no move for a run that crawls.
        gives_up = (phase >= Phase.LEAST_VIOLATION) & events.long_outside & ~events.ended
        gives_up &= jnp.isfinite(info.point.objective)
        verdict = first_of((gives_up, Status.STALLED), (clears == 0, info.verdict))
        moved = following, restart, tree.where(goes_back == 1, self.best.x, info.point.x), verdict

        rescaled = self._replace(unit=info.value, waited=0 * self.waited)
        anew = rescaled, jnp.int32(Restart.BLANK), info.point.x, jnp.int32(Status.RUNNING)
        return tree.where(is_first & _is_extreme(info.value), anew, moved)


def _move(phase: Array, events: _Events) -> Array:
    """The entry of `_MOVES` that applies, as a vector."""
    rows = [(own, event, move) for own in _MOVES for event, move in _MOVES[own].items()]
    applies = jnp.stack([(phase == own) & events[event] for own, event, _ in rows])
    first = jnp.min(jnp.where(applies, np.arange(len(rows), dtype=np.int32), len(rows) + phase))
    stays = [_Move(own, clears=False) for own in Phase]
    table = np.array([*(move for *_, move in rows), *stays], np.int32)
    return tree.row(table, first)


def _is_extreme(value: Array) -> Array:
    safe = float(jnp.finfo(value.dtype).max) ** _SAFE_POWER
    return ((value > safe) & (value < jnp.inf)) | ((value > 0) & (value < 1 / safe))
