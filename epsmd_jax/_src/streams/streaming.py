"""`solve` on a `Stream`. Python feeds compiled steps, a batch or a pass at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends.programs import bound, unchanging_code
from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.domains import as_domain
from epsmd_jax._src.feasibility.restoration import MOST_STEPS
from epsmd_jax._src.long_runs import chunks
from epsmd_jax._src.long_runs.chunks import Monitor
from epsmd_jax._src.run.driver import Plan, Setup
from epsmd_jax._src.run.result import Result, judged_again
from epsmd_jax._src.run.scan_driver import TRAINED, ScanDriver
from epsmd_jax._src.streams import passes
from epsmd_jax._src.streams.corrected import corrected, measure
from epsmd_jax._src.streams.dataset import Batch, BrokenPass, Dataset, rows_of
from epsmd_jax._src.streams.passes import Passes
from epsmd_jax._src.streams.trust_region import TrustRegion
from epsmd_jax._src.support import PyTree, tree


def _kept_only(dataset: Dataset) -> Dataset:
    """For figures that take no pass."""
    return dataset._replace(num_rows=rows_of(dataset.kept))


@unchanging_code()
def solve(
    setup: Setup,
    plan: Plan,
    dataset: Dataset,
    x0: PyTree,
    key: Array | None,
    state: State | None,
    monitor: Monitor,
) -> Result:
    # A shuffled stream keeps other rows each time, so a checkpoint knows it by its checksum.
    known_by = setup._replace(args=jax.tree.map(lambda leaf: np.ones_like(leaf[:2]), dataset.kept))
    problem, is_trained = setup.problem, isinstance(known_by.driver(x0), ScanDriver)
    if is_trained:
        setup = setup._replace(args=next(dataset.batches()), streamed=True)
    else:
        correction = measure(
            problem, _kept_only(dataset), None, as_domain(problem.domain).project(x0)
        )
        setup = setup._replace(problem=corrected(problem), args=(correction,))
    state, history, _ = chunks.begin(setup, plan, x0, key, state)
    with monitor.over(known_by, plan, state, history, dataset.identity) as run:
        if run.is_resumed:
            run.state = chunks.begin(setup, plan, x0, None, run.state)[0]
        if is_trained:
            return _train(setup, plan, dataset, run)
        return passes.repeat(
            TrustRegion(Passes(problem, dataset, setup.tolerances), setup, plan, run)
        )


def _step(setup: Setup, batch: Batch, state: State) -> State:
    return setup._replace(args=batch).driver(state.x).single_step(state)


def _record(fixed: tuple[Setup, Plan], batch: Batch, state: State, history: History) -> History:
    setup, plan = fixed
    entry, _ = setup._replace(args=batch).driver(state.x).observe(state, plan.save_iterates)
    return jax.vmap(tree.where, (0, 0, None))(plan.marks < state.steps, history, entry)


def _take_steps(setup: Setup, plan: Plan, dataset: Dataset, run: chunks.Run) -> None:
    state, history, total = run.state, run.history, int(plan.marks[-1])
    steps, marks = int(state.steps), set(plan.marks.tolist())
    if steps >= total or state.status != Status.RUNNING:
        return
    programs: dict[Any, tuple[Callable[..., State], Callable[..., History]]] = {}
    bare = setup._replace(args=())
    for batch in dataset.from_step(steps):
        kind = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(batch))
        if kind not in programs:
            programs[kind] = (
                bound(_step, bare, batch, state),
                bound(_record, (bare, plan), batch, state, history),
            )
        step, record = programs[kind]
        # The verdict is read a step late, so that the loader works while the device does.
        has_ended = int(state._verdict) != Status.RUNNING
        state, steps = step(batch, state), steps + 1
        ending = has_ended or steps == total or run.is_interrupted
        if ending or steps in marks:
            history = record(batch, state, history)
        run.reach(state, history, ending)
        if ending:
            return


def _train(setup: Setup, plan: Plan, dataset: Dataset, run: chunks.Run) -> Result:
    def restored(dataset: Dataset, max_steps: int) -> Result:
        on_data = Passes(setup.problem, dataset, setup.tolerances, run.state.model_state)
        return passes.restore(on_data, run.state.x, max_steps)

    try:
        _take_steps(setup, plan, dataset, run)
        found = restored(dataset, 0 if run.is_interrupted else MOST_STEPS)
    except BrokenPass as error:
        run.reach(run.state, run.history, True)
        found = passes.cut_short(restored(_kept_only(dataset), 0), error)
        found = found._replace(feasible=found.feasible & dataset.is_in_memory)
    state, history = run.state, run.history
    if (multipliers := state._inner.portable().get("multipliers")) is not None:
        eq, ineq = found._layout.unflatten(multipliers)
        found = found._replace(eq_multipliers=eq, ineq_multipliers=ineq)
    has_failed = found.status not in (Status.RESTORED, Status.OUT_OF_STEPS)
    ending = int(state._verdict) or (found._verdict if has_failed else Status.RUNNING)
    otherwise = Status.INTERRUPTED if run.is_interrupted else Status.OUT_OF_STEPS
    return judged_again(found, ending, otherwise)._replace(
        steps=state.steps,
        penalty=state.penalty,
        draws=jnp.int32(dataset.num_rows),
        history=history,
        state=state,
        _if_feasible=TRAINED,
    )
