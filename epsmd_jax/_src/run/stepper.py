"""The four functions that make a method of cheap steps."""

import abc
import dataclasses
from typing import Any

from jax import Array

from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.support import PyTree
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.tolerances import Tolerances

# A sampled run gives up after this many steps in a row that are not finite.
MOST_FAILURES = 100


@dataclasses.dataclass(frozen=True)
class Stepper(abc.ABC):
    """A method bound to a problem.

    Its state has the attributes `x` and `penalty`. For checkpoints it has `portable()`, the parts
    that every version understands, and `rebuilt(parts)`, which fills a state of zeros from them.
    """

    model: Model
    tolerances: Tolerances
    method: Any

    @abc.abstractmethod
    def init(self, x: PyTree, earlier: Any) -> Any:
        """The state at a point of the domain. For a warm start, `earlier` is another run's last."""

    @abc.abstractmethod
    def step(self, state: Any, count: Array, sample: Sample) -> tuple[Any, Any]:
        """The next state, and an event: whatever `transition` needs to know."""

    @abc.abstractmethod
    def transition(self, state: Any, event: Any, sample: Sample) -> tuple[Any, Array]:
        """The state to go on from, the last good one if the step failed; and why the run must end,
        or `RUNNING`."""

    @abc.abstractmethod
    def finish(self, state: Any, key: Array) -> Candidate:
        """The answer, and what is known about it. No step has drawn from `key`."""
