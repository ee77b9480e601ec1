"""The loop over a stream's passes, and `restore` on it.

Each pass measures a point on all the data. The corrected problem then gives the next point.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends.programs import program, unchanging_code
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.domains import as_domain
from epsmd_jax._src.feasibility import back_off
from epsmd_jax._src.problem.oracles import Expectation, PerRow
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.problem.stream import Stream
from epsmd_jax._src.run.restoring import in_memory
from epsmd_jax._src.run.result import Result, judged_again
from epsmd_jax._src.streams.corrected import Correction, corrected, measure
from epsmd_jax._src.streams.dataset import BrokenPass, Dataset
from epsmd_jax._src.support import PyTree
from epsmd_jax._src.support.staging import is_staging, is_traced
from epsmd_jax._src.verdict.tolerances import Tolerances

_MOST_PASSES = 40
_PLAIN_PASSES = 2  # Before a restoration aims further inside.


def dataset_of(stream: Stream, problem: Problem, x: PyTree, tolerances: Tolerances) -> Dataset:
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
    return Dataset.of(stream)


class Measured(NamedTuple):
    figures: Result
    correction: Correction


class Passes(NamedTuple):
    problem: Problem
    dataset: Dataset
    tolerances: Tolerances
    model_state: PyTree = None

    def measured(self, x: PyTree) -> Measured:
        correction = measure(self.problem, self.dataset, self.model_state, x)
        return Measured(self.restored(x, correction, 0), correction)

    def restored(self, x: PyTree, correction: Correction, max_steps: int) -> Result:
        return in_memory(corrected(self.problem), x, (correction,), max_steps, self.tolerances)


class Search(Protocol):
    def advance(self) -> bool:
        """Solves the corrected problem and measures its answer. It says whether to go on."""

    def result(self) -> Result: ...


def repeat(search: Search) -> Result:
    """A pass that fails loses nothing that earlier ones found."""
    try:
        all(search.advance() for _ in range(_MOST_PASSES))
    except BrokenPass as error:
        return cut_short(search.result(), error)
    return search.result()


def cut_short(result: Result, error: BrokenPass) -> Result:
    return judged_again(result, Status.INTERRUPTED)._replace(_remark=str(error))


@unchanging_code()
def restore(passes: Passes, x: PyTree, max_steps: int) -> Result:
    problem, dataset, tolerances, model_state = passes
    if dataset.is_in_memory:
        return in_memory(problem, x, dataset.kept, max_steps, tolerances, model_state=model_state)
    start = passes.measured(as_domain(problem.domain).project(x))
    return repeat(_Restoration(passes, max_steps, start, start.figures))


@dataclasses.dataclass
class _Restoration:
    """It keeps the least violated point measured."""

    passes: Passes
    max_steps: int
    last: Measured
    best: Result
    steps: int = 0
    rounds: int = 0
    margins: Array | float = 0.0

    def advance(self) -> bool:
        here, correction = self.last
        if here.status != Status.OUT_OF_STEPS or self.steps >= self.max_steps:
            return False
        if self.rounds >= _PLAIN_PASSES:
            self.margins = back_off.doubled(self.margins, _excess(correction, here.x))
        tightened = correction._replace(offsets=correction.offsets + self.margins)
        moved = self.passes.restored(here.x, tightened, self.max_steps - self.steps)
        if moved.status == Status.INFEASIBLE and moved.violation > here.violation / 2:
            self.best = judged_again(self.best, Status.INFEASIBLE)
            return False
        self.last = self.passes.measured(moved.x)
        self.steps, self.rounds = self.steps + int(moved.steps), self.rounds + 1
        if (new := self.last.figures).feasible or new.violation < self.best.violation:
            self.best = new._replace(steps=jnp.int32(self.steps))
        return True

    def result(self) -> Result:
        return self.best._replace(model_state=self.passes.model_state)


@program()
def _excess(correction: Correction, x: PyTree) -> Array:
    model = correction.model(x)
    values = model.constraints(x, {}) + correction.offsets[1:]
    return jnp.pad(jnp.where(model.layout.is_eq, 0, jnp.maximum(values, 0)), (1, 0))
