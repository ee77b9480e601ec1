"""Runs a `Stepper` on the core's scan, for all the steps of its budget."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.bursts import Steps
from epsmd_jax._src.core.scan import Record, Report, scan
from epsmd_jax._src.core.state import History, State, check_escape
from epsmd_jax._src.domains import moves
from epsmd_jax._src.problem.model import Sample
from epsmd_jax._src.run.driver import Driver, Plan
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.run.stepper import Stepper
from epsmd_jax._src.support import PyTree, hints
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.point import Point

TRAINED = (
    "Feasible: every constraint holds. The run took all its steps, as training does. To train on, "
    "pass `state=result.state` and a larger `max_steps`."
)


@dataclasses.dataclass
class ScanDriver(Driver):
    """It keeps the best point that it records, where the figures are exact."""

    stepper: Stepper

    def __post_init__(self) -> None:
        self.setup.tolerances.refuse_smoothing()

    @property
    def steps(self) -> Steps:
        def step(inner: Any, count: Array, sample: Sample) -> tuple[Any, Array]:
            stepper = self.stepper
            return hints.as_piece(
                lambda: stepper.transition(*stepper.step(inner, count, sample), sample)
            )

        return Steps(self.draw, step)

    def _first(self, x: PyTree, key: Array | None = None, earlier: Any = None) -> Any:
        return self.stepper.init(x, earlier)

    def _resumed(self, state: State, afresh: Array) -> Any:
        return state._inner._replace(x=moves.keep_inside(self.model.domain, state.x))

    def single_step(self, state: State) -> State:
        sample = self.draw(state, state.steps)
        return check_escape(self.steps.take(state, sample, jnp.asarray(True)))

    def first_kept(self, start: Point) -> Point | None:
        model = self.model
        is_whole = not model.sampled and model.num_rows == model.all_rows
        return start if is_whole and model.state is None else None

    def record(self, state: State, last: Record) -> Record:
        entry, point = self.observe(state, last.entry.x is not None)
        return Record(entry, last.best and last.best.or_better(point, self.model.layout))

    def run(
        self, state: State, plan: Plan, kept: Point | None, report: Report | None = None
    ) -> tuple[State, History, Point | None]:
        best = kept or self.first_kept(Point.none(state.x, self.model.layout))
        record = Record.blank(state, plan.save_iterates, best)
        return scan(self.steps, self.record, state, record, jnp.asarray(plan.marks), report)

    def _candidate(self, state: State, history: History, kept: Point | None) -> Candidate:
        found = self.stepper.finish(state._inner, final_key(state))
        return found._replace(
            draws=state.steps if self.model.expectations else self.model.num_rows,
            incumbent=kept and kept._replace(tolerance=found.point.tolerance),
        )

    def finish(self, state: State, history: History, kept: Any, otherwise: int | Array) -> Result:
        return super().finish(state, history, kept, otherwise)._replace(_if_feasible=TRAINED)


def final_key(state: State) -> Array:
    """No step has this number, so the final estimates are independent of the run."""
    return jax.random.fold_in(state._key, jnp.uint32(2**32 - 1))
