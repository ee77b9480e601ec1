"""Runs that report or save as they go.

Outside `jit` the run is cut into compiled chunks of a fraction of a second, between which Python
draws the bar, saves, and hears Ctrl-C. The steps are the same as in one piece.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.analysis.implicit import with_derivatives
from epsmd_jax._src.run.checkpoint import RunStore
from epsmd_jax._src.run.machine import Machine, Plan, Setup
from epsmd_jax._src.run.progress import Bar, summarize
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.run.state import History, State
from epsmd_jax._src.run.status import Status
from epsmd_jax._src.support import checks, tree
from epsmd_jax._src.support.compiling import jit_numbers
from epsmd_jax._src.support.staging import batch_max, is_traced
from epsmd_jax._src.support.tree import PyTree

_CHUNK_SECONDS = 0.25
_REPORTS_UNDER_JIT = 200


def solve(
    setup: Setup,
    plan: Plan,
    x0: PyTree,
    key: Array | None,
    state: State | None,
    progress: bool,
    folder: str | os.PathLike[str] | None,
    save_seconds: float,
) -> Result:
    checks.enforce([checks.non_negative("checkpoint_seconds", save_seconds)])
    bar = Bar() if progress else None
    start, history = _begin(setup, plan, x0, key, state)
    if folder is not None and is_traced((start, history)):
        raise ValueError(
            "`checkpoint` writes files, so it cannot be used inside `jit`, `vmap` or `grad`. For a "
            "batch, run it in pieces with `state=`, and call `save_state` and `load_state`."
        )
    # Python can loop under a bare `vmap`, where this is concrete, but not under `jit` or `grad`.
    dependence = history.objective[0] + history.violation[0] + tree.total(start.x)
    if is_traced(batch_max(dependence)):
        assert bar is not None
        return _solve_with_callbacks(setup, plan, x0, key, state, bar)

    store = None
    if folder is not None:
        store = RunStore(folder, setup, plan, start, save_seconds)
        if (stored := store.resume(start, history)) is not None:
            start, history = stored
            if not store.is_settled(start):
                start, _ = _begin(setup, plan, x0, None, start)
    state, total = start, int(plan.marks[-1])
    with _deferred_interrupt() as interrupted, contextlib.ExitStack() as cleanup:
        if bar is not None:
            cleanup.callback(bar.close)
        reached, chunk, running = 0, 0, True
        while running and not interrupted.is_set():
            began = time.perf_counter()
            limit = np.int32(min(reached + chunk, total))
            state, history, unfinished, figures = _run_chunk(setup, plan, state, history, limit)
            reached = int(figures[0])
            running = bool(unfinished)
            quick = time.perf_counter() - began < _CHUNK_SECONDS
            chunk = max(2 * chunk if quick else chunk // 2, 1)
            if bar is not None:
                bar.update(total, *figures)
            if store is not None:
                store.save(state, history, force=not running or interrupted.is_set())
    return _finish(
        setup, state, history, np.int32(Status.INTERRUPTED if running else Status.OUT_OF_STEPS)
    )


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turns a first Ctrl-C into a flag, so that it cannot land inside a save; a second raises."""
    heard = threading.Event()
    previous = signal.getsignal(signal.SIGINT)
    if (
        threading.current_thread() is not threading.main_thread()
        or previous is not signal.default_int_handler
    ):
        yield heard
        return

    def hear(*_: object) -> None:
        heard.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, hear)
    try:
        yield heard
    finally:
        signal.signal(signal.SIGINT, previous)


@jit_numbers
def _begin(
    setup: Setup, plan: Plan, x0: PyTree, key: Array | None, state: State | None
) -> tuple[State, History]:
    machine = Machine(setup, x0)
    start = machine.begin(x0, key, state, plan.marks[-1])
    first = machine.observe(start, plan.save_iterates)
    return start, jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (len(plan.marks), *leaf.shape)), first
    )


@jit_numbers
def _run_chunk(
    setup: Setup, plan: Plan, state: State, history: History, limit: Array
) -> tuple[State, History, Array, tuple[Array, ...]]:
    machine = Machine(setup, state.x)
    ended, fresh = machine.run(
        state, plan._replace(marks=jnp.minimum(plan.marks, limit)), machine.source(state)
    )
    keep = jax.vmap(tree.where)
    history = keep(plan.marks <= state.steps, history, fresh)
    unfinished = (ended.status == Status.RUNNING) & (ended.steps < plan.marks[-1])
    last = jax.tree.map(lambda leaf: leaf[-1], fresh)
    return ended, history, batch_max(unfinished), summarize(last)


@jit_numbers
def _finish(setup: Setup, state: State, history: History, otherwise: Array) -> Result:
    machine = Machine(setup, state.x)
    return machine.finish(state, history, machine.source(state, store=False), otherwise)


def _solve_with_callbacks(
    setup: Setup, plan: Plan, x0: PyTree, key: Array | None, state: State | None, bar: Bar
) -> Result:
    setup, plan = jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf, (setup, plan)
    )
    machine, total = Machine(setup, x0), plan.marks[-1]
    period = jnp.maximum(total // _REPORTS_UNDER_JIT, 1)

    def show(state: State) -> None:
        jax.debug.callback(
            bar.update, total, *summarize(machine.observe(state, False)), ordered=True
        )

    def report(before: State, after: State) -> None:
        due = batch_max(after.steps // period > before.steps // period)
        jax.lax.cond(due, show, lambda _: None, after)

    def run() -> Result:
        result = machine.solve(x0, key, state, plan, report)
        show(result.state)
        jax.debug.callback(bar.close, ordered=True)
        return result

    return with_derivatives(machine.model, run, machine)
