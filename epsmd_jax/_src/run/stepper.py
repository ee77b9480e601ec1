"""What the solver needs from a method."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.algorithm import StepSize
from epsmd_jax._src.domains import moves
from epsmd_jax._src.linear.kkt_solver import KKTSolver
from epsmd_jax._src.newton.approximation.sample_average import Approximation
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.support import checks
from epsmd_jax._src.support.staging import Node
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.tolerances import Tolerances

# A sampled run gives up after this many steps in a row that are not finite.
MOST_FAILURES = 100


@dataclasses.dataclass(frozen=True)
class Stepper(abc.ABC):
    """A method bound to a problem.

    Its state has the attributes `x` and `penalty`. For checkpoints it has `lasting()`, the parts
    that every version understands, and `rebuilt(parts)`, which fills a state of zeros from them.
    """

    model: Model
    tolerances: Tolerances
    method: Any

    # Whether the steps choose their own samples, from the run's key, and end on a test of their
    # own. Only then may the answer be differentiated, and then they alone may declare convergence.
    is_exact = False
    # Whether `unchecked_step` is written. It pays where a step costs about as much as its checks.
    has_unchecked_step = False
    # Whether the iterates keep crossing the constraints, and the last is the answer all the same.
    oscillates = False
    # Whether derivatives pass through the steps themselves, to the `answer`.
    is_differentiable = False

    @abc.abstractmethod
    def init(self, x: PyTree) -> Any:
        """The state at a point of the domain."""

    @abc.abstractmethod
    def step(self, state: Any, count: Array, sample: Sample) -> tuple[Any, Any]:
        """The next state and an event. A step that fails returns the last good state."""

    def transition(self, state: Any, event: Any, source: Any) -> tuple[Any, Array]:
        """Answers an event. One that it has no answer to becomes the run's verdict."""
        return state, event

    def unchecked_step(self, state: Any, count: Array, sample: Sample) -> tuple[Any, Array]:
        """`step` without its checks, and a number that is not finite if one of them would fail.

        A failure may instead leave a lasting NaN or infinity in the state.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def finish(self, state: Any, source: Any, /) -> Candidate:
        """The answer, and what is known about it."""

    def answer(self, state: Any, source: Any, /) -> PyTree:
        """If it `is_differentiable`: the point that `finish` examines."""
        raise NotImplementedError

    def source(self, state: Any, key: Array, store: bool) -> Any:
        """What `finish` and an exact `step` draw from. `store` says that many steps follow."""
        # No step has this number, so the final estimates are independent of the run.
        return jax.random.fold_in(key, jnp.uint32(2**32 - 1))

    def renewed(self, state: Any, source: Any) -> Any:
        """The source for the next step, if a step can change it; and otherwise `None`."""
        return None

    def surrogate(
        self, state: Any, source: Any, widen: bool
    ) -> tuple[Approximation, KKTSolver | None]:
        """For exact steps: the smooth problem whose KKT conditions the answer meets, and any
        factorisation of it in x itself. `widen` asks for the population's curvature at a kink."""
        raise NotImplementedError

    def warmed(self, state: Any, earlier: Any, key: Array) -> Any:
        """A first `state`, with what still holds of the last one of a run on a like problem."""
        return state

    @property
    def has_barrier(self) -> bool:
        return False

    def central_path(self, state: Any, source: Any) -> Any:
        """With a barrier: the `Path` on which the answer lies."""
        raise NotImplementedError

    def settle(self, state: Any) -> Any:
        """Bookkeeping before a step. It changes nothing if repeated, so need not be frozen."""
        return state

    def resume(self, state: Any, afresh: Array, key: Array) -> Any:
        """The state from which to go on, on a problem that may have changed. It is `afresh` if the
        run had ended."""
        return state._replace(x=moves.keep_inside(self.model.domain, state.x))


class Method(Node):
    """The settings of a method, as the user passes them to `solve`."""

    def _bind(self, model: Model, tolerances: Tolerances) -> Stepper:
        raise NotImplementedError

    @property
    def _takes_few_steps(self) -> bool:
        """Whether a run usually ends by itself, long before its budget."""
        return False

    def _requirements(self) -> Iterable[checks.Requirement]:
        return ()

    def __post_init__(self) -> None:
        checks.enforce(self._requirements())


def step_size_requirements(name: str, step_size: StepSize | None) -> Iterable[checks.Requirement]:
    if step_size is not None and not callable(step_size):
        yield checks.positive(name, step_size)
