"""The state machine that drives a method. It knows no mathematics.

A step reports an event, and the method's transition answers it. A block repeats the two up to a
mark, and records the state there. A run is a `lax.scan` of blocks over the marks.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core import status
from epsmd_jax._src.core.bursts import Bursts
from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.run.result import Result, assemble, on_all_rows
from epsmd_jax._src.run.stepper import Method
from epsmd_jax._src.sampling.holdout import for_fitting
from epsmd_jax._src.support import checks, hints, tree
from epsmd_jax._src.support.staging import batch_max
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.judge import judge
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.tolerances import Tolerances

USUAL_STEPS = 30

# From the states before and after some steps to the one from which to go on.
Report = Callable[[State, State], State]


class Setup(NamedTuple):
    """Everything about a run that its steps do not change."""

    problem: Problem
    args: tuple[Any, ...]
    method: Method
    tolerances: Tolerances
    model_state: PyTree = None
    streamed: bool = False  # Whether `args` is one batch of many.
    earlier: State | None = None  # For a warm start.

    def takes_few_steps(self) -> bool:
        return self.method._takes_few_steps


class _Carry(NamedTuple):
    state: State
    supply: Any  # Samples that were drawn ahead; for exact steps their source, if it can change.
    last: History
    best: Point | None


class Plan(NamedTuple):
    """The step numbers to record at, the last of which is the budget."""

    marks: Any
    save_iterates: bool


@dataclasses.dataclass
class Machine:
    setup: Setup
    example: PyTree

    def __post_init__(self) -> None:
        problem, args, method, tolerances, model_state, streamed, _ = self.setup
        self.model = for_fitting(
            Model(problem, args, self.example, state=model_state), tolerances.confidence
        )
        if streamed:
            self.model.sampled = {
                name for name, fn in self.model.functions.items() if fn is not None
            }
        self.stepper = method._bind(self.model, tolerances)
        if tolerances.smoothing is not None and not (
            tolerances.is_second_stage or self.stepper.has_barrier
        ):
            raise ValueError(
                "`smoothing` needs the default method's barrier step. An optimiser, a step size, "
                "`PerRow`, `Projection` and a domain of your own have none."
            )

    def _is_valid(self) -> Array:
        setup = self.setup
        return checks.all_hold(
            [
                *self.model.domain._requirements(),
                *setup.method._requirements(),
                *setup.tolerances.requirements(),
            ]
        )

    def begin(
        self, x0: PyTree, key: Array | None, state: State | None, max_steps: Array | int = 0
    ) -> State:
        if state is None:
            return self._start(x0, jax.random.key(0) if key is None else key)
        self.check_fit(state)
        if key is not None:
            state = state._replace(
                _key_data=jax.random.key_data(key), _key_impl=str(jax.random.key_impl(key))
            )
        # An ended run goes on, since its arguments, domain or tolerances may have changed.
        ended = state.steps >= max_steps
        afresh = ~ended & (state._verdict != Status.RUNNING)
        state = state._replace(_inner=self.stepper.resume(state._inner, afresh, state._key))
        verdict = status.first_of(
            (~self._is_valid(), Status.INVALID_INPUT), (ended, state._verdict)
        )
        return state._replace(_verdict=verdict)

    def _start(self, x0: PyTree, key: Array) -> State:
        x = self.model.domain._enter(x0)
        valid = self._is_valid() & tree.all_finite(x)
        x = tree.where(valid, x, x0)
        far = 1e20 if tree.eps(x) < 1e-10 else 1e10
        inner = self.stepper.init(x)
        if (earlier := self.setup.earlier) is not None:
            self.check_fit(earlier, "warm_start")
            inner = self.stepper.warmed(inner, earlier._inner, key)
        return State(
            steps=jnp.int32(0),
            _verdict=status.first_of((~valid, Status.INVALID_INPUT)),
            _inner=inner,
            _key_data=jax.random.key_data(key),
            _key_impl=str(jax.random.key_impl(key)),
            _escape_radius=far * jnp.maximum(tree.max_abs(x), 1),
        )

    def check_fit(self, state: State, name: str = "state") -> None:
        try:
            chex.assert_trees_all_equal_shapes_and_dtypes(
                self.stepper.init(self.example), state._inner
            )
        except AssertionError as error:
            raise ValueError(
                f"`{name}` comes from another problem or method, or is a batch. Pass the same "
                "problem, start and `method` as before, under the same `jax.vmap` if there was one."
            ) from error

    def draw(self, state: State, step: Array) -> Sample:
        """A step's sample depends on the key and its number alone, so a resumed run repeats it."""
        return self.model.draw(jax.random.fold_in(state._key, step)) if self.model.sampled else {}

    def source(self, state: State, store: bool = True) -> Any:
        return self.stepper.source(state._inner, state._key, store)

    def solve(
        self,
        x0: PyTree,
        key: Array | None,
        state: State | None,
        plan: Plan,
        report: Report | None = None,
    ) -> Result:
        state = self.begin(x0, key, state, plan.marks[-1])
        source = self.source(state)
        state, history, best = self.run(state, plan, source, None, report)
        stopped = state._verdict == Status.INTERRUPTED  # By `report`; the state can go on.
        state = state._replace(_verdict=status.first_of((~stopped, state._verdict)))
        otherwise = jnp.where(stopped, Status.INTERRUPTED, Status.OUT_OF_STEPS)
        return self.finish(state, history, best, source, otherwise)

    def single_step(self, state: State) -> State:
        sample = (
            self.source(state, store=False)
            if self.stepper.is_exact
            else self.draw(state, state.steps)
        )
        return self.check_escape(self.step(state, sample, jnp.asarray(True)))

    def step(self, state: State, sample: Sample, allowed: Array | None = None) -> State:
        """A step and its transition. Given `allowed`, any but a running member stays frozen."""
        state = state._replace(_inner=self.stepper.settle(state._inner))
        inner, verdict = hints.as_piece(
            lambda: self.stepper.transition(
                *self.stepper.step(state._inner, state.steps, sample), sample
            )
        )
        stepped = state._replace(steps=state.steps + 1, _verdict=verdict, _inner=inner)
        if allowed is None:
            return stepped
        return tree.where(allowed & (state._verdict == Status.RUNNING), stepped, state)

    def check_escape(self, state: State) -> State:
        escaped = (tree.max_abs(state.x) > state._escape_radius) & (state.steps > 0)
        return state._replace(
            _verdict=jnp.where(escaped, jnp.int32(Status.DIVERGING), state._verdict)
        )

    def _advance(self, source: Any, report: Report | None, carry: _Carry, mark: Array) -> _Carry:
        """Steps to number `mark`, or to the run's end."""

        def turn(both: tuple[State, Any]) -> tuple[State, Any]:
            state, supply = both
            if self.stepper.is_exact:
                ended = self.step(state, supply or source)
                supply = supply and self.stepper.renewed(ended._inner, supply)
            else:
                ended, supply = self._bursts.advance(state, supply, _remaining(state, mark))
            ended = self.check_escape(ended)
            return ended if report is None else report(state, ended), supply

        def is_short(both: tuple[State, Any]) -> Array:
            # `vmap` freezes the members of a loop itself; cheap steps do so more cheaply.
            short = _is_short(both[0], mark)
            return short if self.stepper.is_exact else batch_max(short)

        with hints.repeats(1, is_long=True):
            state, supply = jax.lax.while_loop(is_short, turn, carry[:2])
        return carry._replace(state=state, supply=supply)

    @property
    def _bursts(self) -> Bursts:
        return Bursts(self.stepper, self.draw, self.step)

    def observe(self, state: State, with_x: bool) -> tuple[History, Point | None]:
        """A record; and the point in full, if its figures are exact and the steps keep no best."""
        model, sample = self.model.in_state(state.model_state), self.draw(state, state.steps)
        objective, constraints = hints.as_piece(lambda: model.evaluate(state.x, sample))
        point = Point(state.x, objective, constraints, jnp.zeros_like(constraints))
        violation = point.violation(model.layout_on(sample) if model.per_row else model.layout)
        entry = History(
            state.steps, objective, violation, state.penalty, state.x if with_x else None
        )
        return entry, point if self._keeps_best else None

    @property
    def _keeps_best(self) -> bool:
        model = self.model
        is_whole = not model.sampled and model.num_rows == model.all_rows
        return is_whole and model.state is None and not self.stepper.is_exact

    def block(
        self, advance: Callable[[_Carry, Array], _Carry], carry: _Carry, mark: Array
    ) -> tuple[_Carry, History]:
        carry = advance(carry, mark)
        state, _, last, best = carry

        def record() -> tuple[History, Point | None]:
            entry, point = self.observe(state, last.x is not None)
            return entry, best and point and best.or_better(point, self.model.layout)

        is_new = batch_max(state.steps != last.step)
        last, best = jax.lax.cond(is_new, record, lambda: (last, best))
        return carry._replace(last=last, best=best), last

    def first_carry(self, state: State, plan: Plan, supply: Any, best: Point | None) -> _Carry:
        zero = jnp.zeros((), self.model.dtype)
        entry = History(jnp.int32(-1), zero, zero, zero, state.x if plan.save_iterates else None)
        return _Carry(state, supply, entry, best)

    def run(
        self,
        state: State,
        plan: Plan,
        source: Any,
        best: Point | None,
        report: Report | None = None,
    ) -> tuple[State, History, Point | None]:
        if best is None and self._keeps_best:
            best = Point.none(state.x, self.model.layout)
        scan: Any
        if self.stepper.is_exact:
            scan, supply = _scan_to_the_end, self.stepper.renewed(state._inner, source)
        else:
            scan, supply = jax.lax.scan, self._bursts.used_up(state)
        block = functools.partial(self.block, functools.partial(self._advance, source, report))
        start = self.first_carry(state, plan, supply, best)
        end, history = scan(block, start, jnp.asarray(plan.marks))
        return end.state, history, end.best

    def _incumbent(self, best: Point, last: Point, history: History) -> Point:
        """A run that oscillates is always beaten by chance. It must end worse than it began."""
        best, layout = best._replace(tolerance=last.tolerance), self.model.layout
        strayed = last.violation(layout) > history.violation[0]
        rose = (history.violation[0] == 0) & (last.objective > history.objective[0])
        counts = (
            (not self.stepper.oscillates) | rose | (strayed & (last.objective > best.objective))
        )
        return tree.where(counts, best, Point.none(best.x, layout))

    def finish(
        self,
        state: State,
        history: History,
        best: Point | None,
        source: Any,
        otherwise: int | Array,
    ) -> Result:
        """The result; a run that has not ended by itself or passed the test gets `otherwise`."""
        model, asked, stepper = self.model, self.setup.tolerances, self.stepper
        with jax.default_matmul_precision("highest"):
            candidate = stepper.finish(state._inner, source)
            candidate = on_all_rows(model.in_state(state.model_state), candidate, state._key)
            if not stepper.is_exact:
                candidate = candidate._replace(
                    draws=state.steps if model.expectations else model.num_rows
                )
            if best is not None:
                candidate = candidate._replace(
                    incumbent=self._incumbent(best, candidate.point, history)
                )
            ruling = judge(
                model, candidate, state._verdict, otherwise, asked.optimality, stepper.is_exact
            )
        result = assemble(model, candidate, ruling, state.steps, state.penalty)
        sampling = asked.most_draws, asked.confidence is not None
        return result._replace(
            history=history, state=state, model_state=state.model_state, _sampling=sampling
        )


def _is_short(state: State, mark: Array) -> Array:
    return (state._verdict == Status.RUNNING) & (state.steps < mark)


def _remaining(state: State, mark: Array) -> Array:
    return jnp.where(_is_short(state, mark), mark - state.steps, 0)


def _scan_to_the_end(
    block: Callable[[_Carry, Array], tuple[_Carry, History]], start: _Carry, marks: Array
) -> tuple[_Carry, History]:
    """`lax.scan`, less the blocks after the run's end, which would repeat its last record."""

    def turn(loop: tuple[Array, _Carry, History]) -> tuple[Array, _Carry, History]:
        number, carry, history = loop
        mark = jax.lax.dynamic_index_in_dim(marks, number, 0, False, allow_negative_indices=False)
        carry, entry = block(carry, mark)
        write = functools.partial(
            jax.lax.dynamic_update_index_in_dim, index=number, axis=0, allow_negative_indices=False
        )
        return number + 1, carry, jax.tree.map(write, history, entry)

    def is_unfinished(loop: tuple[Array, _Carry, History]) -> Array:
        return (loop[0] == 0) | batch_max(_is_short(loop[1].state, marks[-1]))

    blank = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(marks.size, *a.shape)), start.last)
    with hints.repeats(USUAL_STEPS, is_long=True):
        count, end, history = jax.lax.while_loop(is_unfinished, turn, (jnp.int32(0), start, blank))
    is_written = jnp.arange(marks.size, dtype=jnp.int32) < count
    return end, jax.vmap(tree.where, (0, 0, None))(is_written, history, end.last)
