"""What the driver and the derivatives need from a method of Newton steps."""

import abc
import dataclasses
from typing import Any

from jax import Array

from epsmd_jax._src.linear.kkt_solver import KKTSolver
from epsmd_jax._src.newton.approximation.sample_average import Approximation
from epsmd_jax._src.newton.barrier.path import Path
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.schedule import Source
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.tolerances import Tolerances


@dataclasses.dataclass(frozen=True)
class NewtonStepper(abc.ABC):
    """Like a `Stepper`, but its steps share one sample, and end on a test of their own.

    The sample's `Source` is part of the stage. It travels beside the state, since it is large and
    can be drawn again.
    """

    model: Model
    tolerances: Tolerances
    method: Any

    @abc.abstractmethod
    def init(self, x: PyTree) -> Any: ...

    @abc.abstractmethod
    def step(self, state: Any, count: Array, source: Source) -> tuple[Any, Any]: ...

    @abc.abstractmethod
    def transition(self, state: Any, event: Any, source: Source) -> tuple[Any, Array, Source]:
        """Answers an event with a new stage. One that it has no answer to ends the run."""

    @abc.abstractmethod
    def finish(self, state: Any, source: Source) -> Candidate: ...

    @abc.abstractmethod
    def warmed(self, state: Any, earlier: Any, key: Array) -> Any:
        """A first `state`, with what still holds of the last one of a run on a like problem."""

    @abc.abstractmethod
    def resumed(self, state: Any, afresh: Array, key: Array) -> Any: ...

    @abc.abstractmethod
    def source(self, state: Any, key: Array, store: bool) -> Source:
        """`store` says that many steps follow."""

    @abc.abstractmethod
    def approximation(
        self, state: Any, source: Source, widen: bool
    ) -> tuple[Approximation, KKTSolver | None]:
        """The smooth problem whose KKT conditions the answer meets, and any factorisation of it in
        x itself. `widen` asks for the population's curvature at a kink."""

    def central_path(self, state: Any, source: Source) -> Path | None:
        """That on which the answer lies, if there is a barrier."""
        return None
