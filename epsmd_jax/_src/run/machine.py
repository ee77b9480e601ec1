"""The state machine that drives a method. It knows no mathematics."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.run.best import Best
from epsmd_jax._src.run.result import Result, assemble, on_all_rows
from epsmd_jax._src.run.state import History, State
from epsmd_jax._src.run.stepper import Method
from epsmd_jax._src.sampling.holdout import for_fitting
from epsmd_jax._src.support import checks, interpreting, tree
from epsmd_jax._src.support.staging import batch_max
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict import status
from epsmd_jax._src.verdict.status import Status
from epsmd_jax._src.verdict.tolerances import Tolerances

_LONGEST_BLOCK = 256
_NUMBERS_IN_A_BLOCK = 2**14
_LARGEST_PAIRED = 256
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

    def takes_few_steps(self) -> bool:
        return self.method._takes_few_steps


class _Block(NamedTuple):
    samples: Sample
    used: Array


_Progress = tuple[State, _Block, History, Best | None]


class Plan(NamedTuple):
    """The step numbers to record at, the last of which is the budget."""

    marks: Any
    save_iterates: bool


@dataclasses.dataclass
class Machine:
    setup: Setup
    example: PyTree

    def __post_init__(self) -> None:
        problem, args, method, tolerances, model_state, streamed = self.setup
        self.model = for_fitting(
            Model(problem, args, self.example, state=model_state), tolerances.confidence
        )
        if streamed:
            self.model.sampled = {
                name for name, fn in self.model.functions.items() if fn is not None
            }
        self.stepper = method._bind(self.model, tolerances)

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
        state = state._replace(_inner=self.stepper.resume(state._inner, afresh))
        verdict = status.first_of(
            (~self._is_valid(), Status.INVALID_INPUT), (ended, state._verdict)
        )
        return state._replace(_verdict=verdict)

    def _start(self, x0: PyTree, key: Array) -> State:
        x = self.model.domain._enter(x0)
        valid = self._is_valid() & tree.all_finite(x)
        x = tree.where(valid, x, x0)
        far = 1e20 if tree.eps(x) < 1e-10 else 1e10
        return State(
            steps=jnp.int32(0),
            _verdict=status.first_of((~valid, Status.INVALID_INPUT)),
            _inner=self.stepper.init(x),
            _key_data=jax.random.key_data(key),
            _key_impl=str(jax.random.key_impl(key)),
            _escape_radius=far * jnp.maximum(tree.max_abs(x), 1),
        )

    def check_fit(self, state: State) -> None:
        try:
            chex.assert_trees_all_equal_shapes_and_dtypes(
                self.stepper.init(self.example), state._inner
            )
        except AssertionError as error:
            raise ValueError(
                "`state` comes from another problem or method, or is a batch. Pass the same "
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

    def step(self, state: State, sample: Sample, allowed: Array) -> State:
        """One step for a running member; any other stays frozen."""
        state = state._replace(_inner=self.stepper.settle(state._inner))
        inner, verdict = interpreting.as_piece(
            lambda: self.stepper.step(state._inner, state.steps, sample)
        )
        active = allowed & (state._verdict == Status.RUNNING)
        stepped = state._replace(steps=state.steps + 1, _verdict=verdict, _inner=inner)
        return tree.where(active, stepped, state)

    def check_escape(self, state: State) -> State:
        escaped = (tree.max_abs(state.x) > state._escape_radius) & (state.steps > 0)
        return state._replace(
            _verdict=status.first_of((escaped, Status.DIVERGING), (~escaped, state._verdict))
        )

    def _draw_block(self, state: State, size: int) -> _Block:
        steps = state.steps + jnp.arange(size, dtype=jnp.int32)
        draw = functools.partial(self.draw, state)
        # Under `vmap`, other kinds of key draw from the first key alone.
        samples = (
            jax.vmap(draw)(steps) if "threefry" in state._key_impl else jax.lax.map(draw, steps)
        )
        return _Block(samples, jnp.int32(0))

    def _advance(
        self,
        state: State,
        block: _Block,
        size: int,
        until: Array,
        source: Any,
        report: Report | None,
    ) -> tuple[State, _Block]:
        """Steps to number `until`. Samples are drawn `size` steps at a time, for speed."""

        def run_block(carry: tuple[State, _Block]) -> tuple[State, _Block]:
            state, block = carry
            if self.stepper.is_exact:
                ended = self.step(state, source, _remaining(state, until) > 0)
            else:
                block = jax.lax.cond(
                    block.used < size, lambda: block, lambda: self._draw_block(state, size)
                )
                wanted = jnp.minimum(_remaining(state, until), size - block.used)
                length = batch_max(wanted)
                ended = self._use_block(state, block, wanted, length)
                # A member that waited for the others is out of step with its samples.
                waited = batch_max((wanted < length) & (ended._verdict == Status.RUNNING))
                block = block._replace(used=jnp.where(waited, size, block.used + length))
            ended = self.check_escape(ended)
            return ended if report is None else report(state, ended), block

        with interpreting.repeats(1, in_python=True):
            return jax.lax.while_loop(
                lambda carry: batch_max(_remaining(carry[0], until)) > 0, run_block, (state, block)
            )

    def _use_block(self, state: State, block: _Block, wanted: Array, length: Array) -> State:
        def sample(index: Array) -> Sample:
            row = block.used + index
            return jax.tree.map(
                lambda leaf: jax.lax.dynamic_index_in_dim(
                    leaf, row, keepdims=False, allow_negative_indices=False
                ),
                block.samples,
            )

        def check_from(first: Array | int, state: State) -> State:
            return jax.lax.fori_loop(
                first, length, lambda i, s: self.step(s, sample(i), i < wanted), state
            )

        if not self.stepper.has_unchecked_step:
            return check_from(0, state)
        # Two steps a turn halve the cost of the loop itself, which only a small step notices.
        stride = 2 if tree.size(state.x) <= _LARGEST_PAIRED else 1

        def unchecked_turn(turn: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            inner, alarms = carry
            for index in (turn * stride + offset for offset in range(stride)):
                inner, alarm = self.stepper.unchecked_step(
                    inner, state.steps + index, sample(index)
                )
                alarms += alarm
            return inner, alarms

        # Run the block unchecked, and again with checks only if something went wrong in it.
        covered = length // stride * stride
        inner, alarms = jax.lax.fori_loop(
            0, length // stride, unchecked_turn, (state._inner, jnp.zeros((), self.model.dtype))
        )
        again = batch_max((wanted > 0) & ((wanted < covered) | ~tree.all_finite((inner, alarms))))
        unchecked = state._replace(steps=state.steps + covered, _inner=inner)
        return check_from(
            jnp.where(again, 0, covered), tree.where(again | (wanted == 0), state, unchecked)
        )

    def observe(self, state: State, with_x: bool) -> tuple[History, Best | None]:
        """A record, and the point in full if its figures are exact."""
        model, sample = self.model.in_state(state.model_state), self.draw(state, state.steps)
        objective, constraints = interpreting.as_piece(lambda: model.evaluate(state.x, sample))
        violation = tree.max_abs(
            (model.layout_on(sample) if model.per_row else model.layout).clip(constraints)
        )
        entry = History(
            state.steps, objective, violation, state.penalty, state.x if with_x else None
        )
        return entry, Best(state.x, objective, constraints, violation) if self._keeps_best else None

    @property
    def _keeps_best(self) -> bool:
        return (
            not (self.model.sampled or self.model.num_rows != self.model.all_rows)
            and self.model.state is None
        )

    def run(
        self,
        state: State,
        plan: Plan,
        source: Any,
        best: Best | None,
        report: Report | None = None,
    ) -> tuple[State, History, Best | None]:
        """Scans over the plan's step numbers, and records the state at each."""
        numbers = tree.size(jax.eval_shape(self.draw, state, state.steps))
        size = max(1, min(_LONGEST_BLOCK, _NUMBERS_IN_A_BLOCK // max(numbers, 1)))

        marks = jnp.asarray(plan.marks)

        def advance(
            mark: Array, state: State, block: _Block, _: History, best: Best | None
        ) -> _Progress:
            state, block = self._advance(state, block, size, mark, source, report)
            entry, point = self.observe(state, plan.save_iterates)
            return state, block, entry, best and point and best.or_better(point)

        def record(carry: tuple[Array, _Progress, History]) -> tuple[Array, _Progress, History]:
            number, progress, history = carry
            mark, (state, _, last, _) = marks[number], progress
            # A resumed run is already past its first marks.
            is_due = batch_max((_remaining(state, mark) > 0) | (state.steps != last.step))
            progress = jax.lax.cond(
                is_due, functools.partial(advance, mark), lambda *same: same, *progress
            )
            history = jax.tree.map(
                lambda rows, row: jax.lax.dynamic_update_index_in_dim(
                    rows, row, number, 0, allow_negative_indices=False
                ),
                history,
                progress[2],
            )
            return number + 1, progress, history

        def is_unfinished(carry: tuple[Array, _Progress, History]) -> Array:
            return (carry[0] == 0) | batch_max(_remaining(carry[1][0], marks[-1]) > 0)

        zero = jnp.zeros((), self.model.dtype)
        entry = History(jnp.int32(-1), zero, zero, zero, state.x if plan.save_iterates else None)
        if best is None and self._keeps_best:
            best = Best(
                state.x, zero, jnp.zeros(self.model.layout.size, zero.dtype), zero + jnp.inf
            )
        block = _Block({}, jnp.int32(size))
        if not self.stepper.is_exact:
            block = block._replace(
                samples=tree.zeros_of(lambda: self._draw_block(state, size).samples)
            )
        blank = jax.tree.map(
            lambda leaf: jnp.zeros_like(leaf, shape=(marks.size, *leaf.shape)), entry
        )
        with interpreting.repeats(USUAL_STEPS, in_python=True):
            count, (state, _, last, best), history = jax.lax.while_loop(
                is_unfinished, record, (jnp.int32(0), (state, block, entry, best), blank)
            )
        return (
            state,
            jax.vmap(tree.where, (0, 0, None))(jnp.arange(marks.size) < count, history, last),
            best,
        )

    def finish(
        self, state: State, history: History, best: Best | None, source: Any, otherwise: int | Array
    ) -> Result:
        """The result; a run that has not ended by itself or passed the test gets `otherwise`."""
        with jax.default_matmul_precision("highest"):
            certificate = self.stepper.finish(state._inner, source)
            certificate = on_all_rows(
                self.model.in_state(state.model_state), certificate, state._key
            )
        if not self.stepper.is_exact:
            certificate = certificate._replace(
                draws=state.steps if self.model.expectations else self.model.num_rows
            )
        if best is not None:
            certificate = best.instead_of(
                certificate, history, self.model.layout, self.stepper.oscillates
            )
        running = state._verdict == Status.RUNNING
        feasible = certificate.is_feasible(self.model.layout)
        passed, converged = feasible & certificate.stationary, state._verdict == Status.CONVERGED
        fault = status.blame(
            certificate.objective,
            certificate.constraints,
            self.model.layout.num_eq,
            jnp.asarray(True),
        )
        stuck = state._verdict == Status.INFEASIBLE
        verdict = status.first_of(
            ((running | converged) & (fault != Status.RUNNING), fault),
            (running & (otherwise == Status.INTERRUPTED), otherwise),
            (running & passed & (not self.stepper.is_exact), Status.CONVERGED),
            (certificate.inexact & (stuck | (running & certificate.stuck)), Status.STALLED),
            (running & certificate.unproven & (not self.stepper.is_exact), Status.TOO_LITTLE_DATA),
            (running & certificate.stuck, Status.INFEASIBLE),
            (running | (converged & ~feasible), otherwise),
            (converged & ~passed, Status.STALLED),
            (~running, state._verdict),
        )
        result = assemble(self.model, certificate, verdict, state.steps, state.penalty)
        asked = self.setup.tolerances
        sampling = asked.most_draws, asked.confidence is not None
        return result._replace(
            history=history, state=state, model_state=state.model_state, _sampling=sampling
        )


def _remaining(state: State, until: Array) -> Array:
    return jnp.where(state._verdict == Status.RUNNING, jnp.maximum(until - state.steps, 0), 0)
