"""What is the same in every run: how it begins, what it records, and how it ends."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.algorithm import StepSize
from epsmd_jax._src.core.scan import Report
from epsmd_jax._src.core.state import History, State, first_state
from epsmd_jax._src.core.status import Status, first_of
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.run.derivatives import with_derivatives
from epsmd_jax._src.run.result import Result, judged
from epsmd_jax._src.sampling.holdout import for_fitting
from epsmd_jax._src.support import PyTree, checks, hints, tree
from epsmd_jax._src.support.staging import Node
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.point import Point
from epsmd_jax._src.verdict.tolerances import Tolerances


class Method(Node):
    """The settings of a method, as the user passes them to `solve`."""

    def _bind(self, setup: "Setup", model: Model) -> "Driver":
        raise NotImplementedError

    @property
    def _takes_few_steps(self) -> bool:
        """Whether a run is usually too short to repay compiling."""
        return False

    def _requirements(self) -> Iterable[checks.Requirement]:
        return ()

    def __post_init__(self) -> None:
        checks.enforce(self._requirements())


def step_size_requirements(step_size: StepSize | None) -> Iterable[checks.Requirement]:
    if step_size is not None and not callable(step_size):
        yield checks.positive("step_size", step_size)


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

    def driver(self, example: PyTree) -> "Driver":
        model = Model(self.problem, self.args, example, state=self.model_state)
        model = for_fitting(model, self.tolerances.confidence)
        if self.streamed:
            model.sampled = {name for name, fn in model.functions.items() if fn is not None}
        return self.method._bind(self, model)


class Plan(NamedTuple):
    marks: Any  # The step numbers to record at, the last of which is the budget.
    save_iterates: bool
    lengths: Any = None  # Of the loops in a derivative through the steps.


@dataclasses.dataclass
class Driver(abc.ABC):
    """A subclass supplies the loop: `ScanDriver` for cheap steps, `NewtonDriver` for a method that
    ends by itself."""

    setup: Setup
    model: Model

    @abc.abstractmethod
    def _first(self, x: PyTree, key: Array | None = None, earlier: Any = None) -> Any:
        """The method's own first state."""

    @abc.abstractmethod
    def _resumed(self, state: State, afresh: Array) -> Any:
        """Its state on a problem that may have changed. It is `afresh` if the run had ended."""

    @abc.abstractmethod
    def single_step(self, state: State) -> State: ...

    @abc.abstractmethod
    def run(
        self, state: State, plan: Plan, kept: Any, report: Report | None = None
    ) -> tuple[State, History, Any]:
        """Steps to the plan's end. The third output is `kept` for `finish`, or for the next run."""

    @abc.abstractmethod
    def _candidate(self, state: State, history: History, kept: Any) -> Candidate: ...

    def first_kept(self, start: Point) -> Any:
        """What a run in pieces hands from each to the next."""
        return None

    def differentiable(self, run: Callable[[], Result]) -> Result:
        """`run()`, with the derivative that its answer has, whatever the steps were."""
        return with_derivatives(run)

    def transformable(self, x0: PyTree, key: Array | None, state: Any, plan: Plan) -> Result:
        """`solve`, as `vmap` and `grad` are to see it."""
        return self.differentiable(functools.partial(self.solve, x0, key, state, plan))

    def solve(
        self, x0: PyTree, key: Array | None, state: Any, plan: Plan, report: Report | None = None
    ) -> Result:
        state = self.begin(x0, key, state, plan.marks[-1])
        state, history, kept = self.run(state, plan, None, report)
        stopped = state._verdict == Status.INTERRUPTED  # By `report`; the state can go on.
        state = state._replace(_verdict=first_of((~stopped, state._verdict)))
        otherwise = jnp.where(stopped, Status.INTERRUPTED, Status.OUT_OF_STEPS)
        return self.finish(state, history, kept, otherwise)

    def begin(
        self, x0: PyTree, key: Array | None, state: State | None, max_steps: Array | int = 0
    ) -> State:
        setup, domain = self.setup, self.model.domain
        settings = *setup.method._requirements(), *setup.tolerances.requirements()
        valid = checks.all_hold([*domain._requirements(), *settings])
        if state is None:
            x, key = domain._enter(x0), jax.random.key(0) if key is None else key
            valid &= tree.all_finite(x)
            earlier = setup.earlier and self.checked(setup.earlier, "warm_start")._inner
            inner = self._first(tree.where(valid, x, x0), key, earlier)
            return first_state(inner, key, first_of((~valid, Status.INVALID_INPUT)))
        state = self.checked(state)
        if key is not None:
            state = state._replace(
                _key_data=jax.random.key_data(key), _key_impl=str(jax.random.key_impl(key))
            )
        # An ended run goes on, since its arguments, domain or tolerances may have changed.
        ended = state.steps >= max_steps
        inner = self._resumed(state, ~ended & (state._verdict != Status.RUNNING))
        verdict = first_of((~valid, Status.INVALID_INPUT), (ended, state._verdict))
        return state._replace(_inner=inner, _verdict=verdict)

    def checked(self, state: State, name: str = "state") -> State:
        try:
            first = self._first(self.model.example)
            chex.assert_trees_all_equal_shapes_and_dtypes(first, state._inner)
        except AssertionError as error:
            raise ValueError(
                f"`{name}` comes from another problem or method, or is a batch. Pass the same "
                "problem, start and `method` as before, under the same `jax.vmap` if there was one."
            ) from error
        return state

    def draw(self, state: State, step: Array) -> Sample:
        """A step's sample depends on the key and its number alone, so a resumed run repeats it."""
        return self.model.draw(jax.random.fold_in(state._key, step)) if self.model.sampled else {}

    def observe(self, state: State, with_x: bool) -> tuple[History, Point]:
        """An entry of the history, and the point in full."""
        model, sample = self.model.in_state(state.model_state), self.draw(state, state.steps)
        objective, constraints = hints.as_piece(lambda: model.evaluate(state.x, sample))
        point = Point(state.x, objective, constraints, jnp.zeros_like(constraints))
        violation = point.violation(model.layout_on(sample) if model.per_row else model.layout)
        x = state.x if with_x else None
        return History(state.steps, objective, violation, state.penalty, x), point

    def finish(self, state: State, history: History, kept: Any, otherwise: int | Array) -> Result:
        """The result; a run that has not ended by itself or passed the test gets `otherwise`."""
        model, asked = self.model.in_state(state.model_state), self.setup.tolerances
        with jax.default_matmul_precision("highest"):
            candidate = self._candidate(state, history, kept)
            result = judged(
                model, candidate, state._key, state._verdict, otherwise, asked.optimality
            )
        return result._replace(
            steps=state.steps,
            penalty=state.penalty,
            history=history,
            state=state,
            _sampling=(asked.most_draws, asked.confidence is not None),
        )
