"""The `lax.scan` that drives any cheap step. It knows no mathematics.

A run is a scan over marks, the step numbers to record at. Each turn steps to its mark, and records.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.bursts import Burst, Steps
from epsmd_jax._src.core.state import History, State, check_escape, is_short
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import batch_max

# From the states before and after some steps to the one from which to go on.
Report = Callable[[State, State], State]


class Record(NamedTuple):
    entry: History
    best: Any  # Whatever the caller keeps from one record to the next, such as the best point.

    @classmethod
    def blank(cls, state: State, with_x: bool, best: Any = None) -> Self:
        zero = jnp.zeros((), tree.dtype(state.x))
        return cls(History(jnp.int32(-1), zero, zero, zero, state.x if with_x else None), best)

    def updated(self, observe: "Observe", state: State) -> "Record":
        """After a run's end its last record repeats, at no cost."""
        is_new = batch_max(state.steps != self.entry.step)
        return jax.lax.cond(is_new, lambda: observe(state, self), lambda: self)


Observe = Callable[[State, Record], Record]  # From a state and the last record to the next.


def scan(
    steps: Steps,
    observe: Observe,
    state: State,
    record: Record,
    marks: Array,
    report: Report | None = None,
) -> tuple[State, History, Any]:
    """The last state, an entry of the history for each mark, and the last record's `best`."""

    def to_mark(carry: tuple[State, Burst, Record], mark: Array) -> tuple[Any, History]:
        def burst(loop: tuple[State, Burst]) -> tuple[State, Burst]:
            before, samples = loop
            remaining = jnp.where(is_short(before, mark), mark - before.steps, 0)
            after, samples = steps.advance(before, samples, remaining)
            after = check_escape(after)
            return after if report is None else report(before, after), samples

        # Steps freeze the members of a batch that are done, more cheaply than `vmap` would.
        state, samples = jax.lax.while_loop(
            lambda loop: batch_max(is_short(loop[0], mark)), burst, carry[:2]
        )
        record = carry[2].updated(observe, state)
        return (state, samples, record), record.entry

    start = state, steps.used_up(state), record
    (state, _, record), history = jax.lax.scan(to_mark, start, marks)
    return state, history, record.best
