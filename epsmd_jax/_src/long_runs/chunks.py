"""Runs that report, save or can be interrupted as they go.

Outside `jit` the run is cut into compiled chunks of a fraction of a second, between which Python
draws the bar, saves, and hears Ctrl-C. The steps are the same as in one piece.
"""

import contextlib
import dataclasses
import os
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends.programs import program, unchanging_code
from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.long_runs import interrupts
from epsmd_jax._src.long_runs.progress import Bar, summarize
from epsmd_jax._src.run.driver import Plan, Setup
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.storage.checkpoint import RunStore
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import batch_max, is_staging, is_traced
from epsmd_jax._src.verdict.point import Point

_CHUNK_SECONDS = 0.25
_FASTEST_GROWTH = 16
_REPORTS_UNDER_JIT = 200


@dataclasses.dataclass
class Run:
    """A run's latest state, which it shows and saves."""

    state: State
    history: History
    is_resumed: bool  # From a checkpoint, perhaps on other settings or closed-over numbers.
    _total: int
    _bar: Bar | None
    _store: RunStore | None
    _interrupt: threading.Event

    @property
    def is_interrupted(self) -> bool:
        return self._interrupt.is_set()

    def reach(self, state: State, history: History, is_last: bool) -> None:
        self.state, self.history = state, history
        if self._bar is not None:
            self._bar.update(self._total, *_latest(history))
        if self._store is not None:
            self._store.save(state, history, force=is_last or self.is_interrupted)


class Monitor(NamedTuple):
    """What the user asked to see and to keep."""

    progress: bool
    folder: str | os.PathLike[str] | None
    save_seconds: float

    @contextlib.contextmanager
    def over(
        self, setup: Setup, plan: Plan, start: State, history: History, data: str = ""
    ) -> Iterator[Run]:
        store, stored = None, None
        if self.folder is not None:
            store = RunStore(self.folder, setup, plan, start, self.save_seconds, data)
            if (stored := store.resume(start, history)) is not None:
                start, history = stored
        bar = Bar() if self.progress else None
        with interrupts.deferred() as interrupt, contextlib.ExitStack() as cleanup:
            if bar is not None:
                cleanup.callback(bar.close)
            yield Run(
                start, history, stored is not None, int(plan.marks[-1]), bar, store, interrupt
            )


@unchanging_code()
def solve(
    setup: Setup, plan: Plan, x0: PyTree, key: Array | None, state: State | None, monitor: Monitor
) -> Result | None:
    """`None` if the run is being traced, and has nothing to show."""
    if is_staging():
        return _traced(setup, plan, x0, key, state, monitor)
    start, history, best = begin(setup, plan, x0, key, state)
    if is_traced((start, history)):
        figure = history.objective[0] + history.violation[0] + tree.total(start.x)
        # Python can loop under a bare `vmap`, but not under `grad`.
        if monitor.folder is not None or not monitor.progress or _is_differentiated(figure):
            return _traced(setup, plan, x0, key, state, monitor)

    total, limit, chunk, running = int(plan.marks[-1]), 0, 1, True
    with monitor.over(setup, plan, start, history) as run:
        if run.is_resumed and run.state.status == Status.CONVERGED:
            result = finish(setup, x0, run.state, run.history, None, np.int32(Status.OUT_OF_STEPS))
            if result.success:
                return result
        if run.is_resumed:
            run.state, _, best = begin(setup, plan, x0, None, run.state)
        while running and not run.is_interrupted:
            began = time.perf_counter()
            state, history, best, (unfinished, reached) = advance(
                setup, plan, run.state, run.history, best, np.int32(limit)
            )
            running, seconds = bool(unfinished), time.perf_counter() - began
            # A run that saves often must get the chance to.
            growth = min(_FASTEST_GROWTH if monitor.folder is None else 2, _CHUNK_SECONDS / seconds)
            chunk = max(int(chunk * growth), 1)
            limit = min(int(reached) + chunk, total)
            run.reach(state, history, not running)
    otherwise = Status.INTERRUPTED if running else Status.OUT_OF_STEPS
    return finish(setup, x0, run.state, run.history, best, np.int32(otherwise))


@program(few_steps=Setup.takes_few_steps)
def begin(
    setup: Setup, plan: Plan, x0: PyTree, key: Array | None, state: State | None
) -> tuple[State, History, Point | None]:
    driver = setup.driver(x0)
    start = driver.begin(x0, key, state, plan.marks[-1])
    first, point = driver.observe(start, plan.save_iterates)
    history = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (len(plan.marks), *leaf.shape)), first
    )
    return start, history, driver.first_kept(point)


@program(few_steps=Setup.takes_few_steps)
def advance(
    setup: Setup, plan: Plan, state: State, history: History, best: Point | None, limit: Array
) -> tuple[State, History, Point | None, tuple[Array, Array]]:
    """Steps to number `limit`. The last pair says if any member goes on, and from which step."""
    driver = setup.driver(state.x)
    ended, fresh, kept = driver.run(
        state, plan._replace(marks=jnp.minimum(plan.marks, limit)), best
    )
    history = jax.vmap(tree.where)(plan.marks <= state.steps, history, fresh)
    unfinished = (ended.status == Status.RUNNING) & (ended.steps < plan.marks[-1])
    best = best and kept  # Only what `begin` handed on is kept; a sample is drawn again.
    return ended, history, best, (batch_max(unfinished), batch_max(ended.steps))


@program(few_steps=True)
def finish(
    setup: Setup, x0: PyTree, state: State, history: History, best: Point | None, otherwise: Array
) -> Result:
    return setup.driver(x0).finish(state, history, best, otherwise)


def _is_differentiated(value: Array) -> bool:
    seen = []

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        seen.append(True)
        return primals[0], tangents[0]

    probe = jax.custom_jvp(lambda same: same)
    probe.defjvp(rule)
    probe(value)
    return bool(seen)


@jax.jit
def _latest(history: History) -> tuple[Array, ...]:
    return summarize(jax.tree.map(lambda leaf: leaf[-1], history))


def _traced(
    setup: Setup, plan: Plan, x0: PyTree, key: Array | None, state: State | None, monitor: Monitor
) -> Result | None:
    if monitor.folder is not None:
        raise ValueError(
            "`checkpoint` writes files, so it cannot be used inside `jit`, `vmap` or `grad`. For a "
            "batch, run it in pieces with `state=`, and call `save_state` and `load_state`."
        )
    return _solve_with_callbacks(setup, plan, x0, key, state) if monitor.progress else None


@program()
def _solve_with_callbacks(
    setup: Setup,
    plan: Plan,
    x0: PyTree,
    key: Array | None,
    state: State | None,
) -> Result:
    bar = Bar()
    # JAX cannot order callbacks across devices.
    ordered = jax.device_count() == 1
    driver, total = setup.driver(x0), plan.marks[-1]
    period = jnp.maximum(total // _REPORTS_UNDER_JIT, 1)

    def show(state: State) -> None:
        jax.debug.callback(
            bar.update, total, *summarize(driver.observe(state, False)[0]), ordered=ordered
        )

    def report(before: State, after: State) -> State:
        due = batch_max(after.steps // period > before.steps // period)
        jax.lax.cond(due, show, lambda _: None, after)
        return after

    def run() -> Result:
        result = driver.solve(x0, key, state, plan, report)
        assert result.state is not None
        show(result.state)
        jax.debug.callback(bar.close, ordered=ordered)
        return result

    return driver.differentiable(run)
