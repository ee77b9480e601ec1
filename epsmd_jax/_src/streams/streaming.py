"""`solve` and `restore` on a `Stream`. Python feeds compiled steps, a batch or a pass at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends.programs import bound, program, unchanging_code
from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.domains import as_domain
from epsmd_jax._src.feasibility.restoration import MOST_STEPS
from epsmd_jax._src.long_runs import chunks as long_runs
from epsmd_jax._src.long_runs.chunks import Watch
from epsmd_jax._src.problem.oracles import Expectation, PerRow
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.problem.stream import Stream
from epsmd_jax._src.run.driver import Plan, Setup
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.run.scan_driver import TRAINED, ScanDriver
from epsmd_jax._src.streams import passes
from epsmd_jax._src.streams.corrected import Correction, corrected, measure
from epsmd_jax._src.streams.dataset import Batch, BrokenPass, Census, rows_of
from epsmd_jax._src.streams.passes import Restore
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import is_staging, is_traced
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.tolerances import Tolerances

_PLAIN_PASSES = 2


def census_of(stream: Stream, problem: Problem, x: PyTree, tolerances: Tolerances) -> Census:
    if is_staging() or is_traced((problem, x)):
        raise ValueError(
            "A `Stream` is read in Python, so it cannot be used under `jit`, `vmap` or `grad`."
        )
    functions = (problem.objective, problem.eq, problem.ineq)
    if tolerances.confidence is not None or any(
        isinstance(fn, Expectation | PerRow) for fn in functions
    ):
        raise ValueError(
            "On a `Stream` every function must be a mean over rows. `PerRow`, `Expectation` and "
            "`confidence` need the data as arrays in `args`."
        )
    return Census.of(stream)


@unchanging_code()
def restore(
    in_memory: Restore,
    problem: Problem,
    census: Census,
    x: PyTree,
    model_state: PyTree,
    max_steps: int,
    tolerances: Tolerances,
) -> Result:
    """The least violated point measured. Rows that stay violated get aims further inside."""
    if census.is_in_memory:
        return in_memory(problem, x, census.kept, max_steps, tolerances, model_state=model_state)
    surrogate, best, steps = corrected(problem), None, 0
    back_off: Array | float = 0.0
    x = as_domain(problem.domain).project(x)
    for number in range(passes.MOST_PASSES):
        try:
            correction = measure(problem, census, model_state, x)
        except BrokenPass as error:
            if best is None:
                raise
            return passes.cut_short(best, error)
        here = in_memory(surrogate, x, (correction,), 0, tolerances)._replace(
            steps=jnp.int32(steps), model_state=model_state
        )
        best = here if best is None or here.feasible or here.violation < best.violation else best
        if here.status != Status.OUT_OF_STEPS or steps >= max_steps:
            return best
        if number >= _PLAIN_PASSES:
            back_off = 2 * back_off + _excess(correction, x)
        tightened = correction._replace(offsets=correction.offsets + back_off)
        moved = in_memory(surrogate, x, (tightened,), max_steps - steps, tolerances)
        if moved.status == Status.INFEASIBLE and moved.violation > here.violation / 2:
            return best._replace(status=moved.status)
        x, steps = moved.x, steps + int(moved.steps)
    assert best is not None
    return best


@program()
def _excess(correction: Correction, x: PyTree) -> Array:
    model = correction.model(x)
    values = model.constraints(x, {}) + correction.offsets[1:]
    return jnp.pad(jnp.where(model.layout.is_eq, 0, jnp.maximum(values, 0)), (1, 0))


def _kept_only(census: Census) -> Census:
    """For figures that take no pass."""
    return census._replace(num_rows=rows_of(census.kept))


@unchanging_code()
def solve(
    in_memory: Restore,
    setup: Setup,
    plan: Plan,
    census: Census,
    x0: PyTree,
    key: Array | None,
    state: State | None,
    watch: Watch,
) -> Result:
    # A shuffled stream keeps other rows each time, so a checkpoint knows it by its checksum.
    known_by = setup._replace(args=jax.tree.map(lambda leaf: np.ones_like(leaf[:2]), census.kept))
    problem, is_driven = setup.problem, isinstance(known_by.driver(x0), ScanDriver)
    if is_driven:
        setup = setup._replace(args=next(census.batches()), streamed=True)
    else:
        correction = measure(
            problem, _kept_only(census), None, as_domain(problem.domain).project(x0)
        )
        setup = setup._replace(problem=corrected(problem), args=(correction,))
    state, history, _ = long_runs.begin(setup, plan, x0, key, state)
    with watch.over(known_by, plan, state, history, census.identity) as run:
        if run.is_resumed:
            run.state = long_runs.begin(setup, plan, x0, None, run.state)[0]
        if is_driven:
            return _train(in_memory, setup, plan, census, run)
        return passes.solve(in_memory, problem, setup, plan, census, run)


def _step(setup: Setup, batch: Batch, state: State) -> State:
    return setup._replace(args=batch).driver(state.x).single_step(state)


def _record(fixed: tuple[Setup, Plan], batch: Batch, state: State, history: History) -> History:
    setup, plan = fixed
    entry, _ = setup._replace(args=batch).driver(state.x).observe(state, plan.save_iterates)
    return jax.vmap(tree.where, (0, 0, None))(plan.marks < state.steps, history, entry)


def _take_steps(setup: Setup, plan: Plan, census: Census, run: long_runs.Run) -> None:
    state, history, total = run.state, run.history, int(plan.marks[-1])
    steps, marks = int(state.steps), set(plan.marks.tolist())
    if steps >= total or state.status != Status.RUNNING:
        return
    programs: dict[Any, tuple[Callable[..., State], Callable[..., History]]] = {}
    bare = setup._replace(args=())
    for batch in census.from_step(steps):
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


def _train(
    in_memory: Restore, setup: Setup, plan: Plan, census: Census, run: long_runs.Run
) -> Result:
    def restored(census: Census, max_steps: int) -> Result:
        x, model_state = run.state.x, run.state.model_state
        return restore(
            in_memory, setup.problem, census, x, model_state, max_steps, setup.tolerances
        )

    try:
        _take_steps(setup, plan, census, run)
        found = restored(census, 0 if run.is_interrupted else MOST_STEPS)
    except BrokenPass as error:
        run.reach(run.state, run.history, True)
        found = passes.cut_short(restored(_kept_only(census), 0), error)
        found = found._replace(feasible=found.feasible & census.is_in_memory)
    state, history = run.state, run.history
    unfinished = Status.INTERRUPTED if run.is_interrupted else Status.OUT_OF_STEPS
    verdict = int(state.status) or (
        unfinished if found.status in (Status.RESTORED, Status.OUT_OF_STEPS) else found.status
    )
    if hasattr(state._inner, "average_weights"):
        eq, ineq = found._layout.unflatten(state._inner.average_weights)
        found = found._replace(eq_multipliers=eq, ineq_multipliers=ineq)
    return found._replace(
        status=jnp.int32(verdict),
        success=jnp.asarray(False),
        steps=state.steps,
        penalty=state.penalty,
        draws=jnp.int32(census.num_rows),
        history=history,
        state=state,
        _if_feasible=TRAINED,
    )
