"""Runs a method that ends by itself, usually within 20 of its 100 marks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends.in_xla.whole_run import as_whole_run
from epsmd_jax._src.core.scan import Record, Report
from epsmd_jax._src.core.state import History, State, after_step, check_escape, is_short
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.newton.derivatives import implicit
from epsmd_jax._src.newton.stepper import NewtonStepper
from epsmd_jax._src.newton.working_set import WorkingSetStepper
from epsmd_jax._src.run.derivatives import with_derivatives
from epsmd_jax._src.run.driver import Driver, Plan
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.sampling.schedule import Source
from epsmd_jax._src.support import PyTree, hints, tree
from epsmd_jax._src.support.staging import batch_max
from epsmd_jax._src.verdict.judge import Candidate

USUAL_STEPS = 30
_write_row = functools.partial(
    jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False
)

_Stage = tuple[State, Source]
_Loop = tuple[Array, _Stage, Record, History]  # With the number of marks passed.


@dataclasses.dataclass
class NewtonDriver(Driver):
    """It keeps the sample, which `finish` would otherwise draw again."""

    stepper: NewtonStepper | WorkingSetStepper

    def _first(self, x: PyTree, key: Any = None, earlier: Any = None) -> Any:
        inner: Any = self.stepper.init(x)
        return inner if earlier is None else self.stepper.warmed(inner, earlier, key)

    def _resumed(self, state: State, afresh: Array) -> Any:
        return self.stepper.resumed(state._inner, afresh, state._key)

    def _source(self, state: State, store: bool) -> Source:
        return self.stepper.source(state._inner, state._key, store)

    def _step(self, state: State, source: Source, allowed: Array | None = None) -> _Stage:
        stepper: Any = self.stepper
        inner, verdict, source = hints.as_piece(
            lambda: stepper.transition(*stepper.step(state._inner, state.steps, source), source)
        )
        return check_escape(after_step(state, inner, verdict, allowed)), source

    def single_step(self, state: State) -> State:
        return self._step(state, self._source(state, store=False), jnp.asarray(True))[0]

    def run(
        self, state: State, plan: Plan, kept: None, report: Report | None = None
    ) -> tuple[State, History, Source]:
        """Like the core's scan, less the marks after the run's end."""
        marks = jnp.asarray(plan.marks)

        def step(stage: _Stage) -> _Stage:
            after, source = self._step(*stage)
            return after if report is None else report(stage[0], after), source

        def observe(state: State, _: Record) -> Record:
            return Record(self.observe(state, plan.save_iterates)[0], None)

        def to_mark(loop: _Loop) -> _Loop:
            number, stage, record, history = loop
            mark = tree.row(marks, number)
            with hints.repeats(1, is_long=True):
                stage = jax.lax.while_loop(lambda stage: is_short(stage[0], mark), step, stage)
            record = record.updated(observe, stage[0])
            write = functools.partial(_write_row, index=number)
            return number + 1, stage, record, jax.tree.map(write, history, record.entry)

        def is_unfinished(loop: _Loop) -> Array:
            return (loop[0] == 0) | batch_max(is_short(loop[1][0], marks[-1]))

        record = Record.blank(state, plan.save_iterates)
        blank = jax.tree.map(lambda a: jnp.zeros_like(a, shape=marks.shape + a.shape), record.entry)
        start = jnp.int32(0), (state, self._source(state, store=True)), record, blank
        with hints.repeats(USUAL_STEPS, is_long=True):
            count, (state, source), last, history = jax.lax.while_loop(
                is_unfinished, to_mark, start
            )
        is_written = jnp.arange(marks.size, dtype=jnp.int32) < count
        return state, jax.vmap(tree.where, (0, 0, None))(is_written, history, last.entry), source

    def _candidate(self, state: State, history: History, kept: Source | None) -> Candidate:
        found = self.stepper.finish(state._inner, kept or self._source(state, store=False))
        return found._replace(passed=state._verdict == Status.CONVERGED)

    def differentiable(self, run: Callable[[], Result]) -> Result:
        if self.setup.tolerances.confidence is not None:
            return super().differentiable(run)
        return with_derivatives(run, functools.partial(implicit.attach, self.stepper))

    def transformable(self, x0: PyTree, key: Array | None, state: Any, plan: Plan) -> Result:
        run = functools.partial(self.solve, x0, key, state, plan)
        return self.differentiable(functools.partial(as_whole_run, run))
