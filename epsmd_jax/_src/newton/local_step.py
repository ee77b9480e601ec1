"""What the default method asks of a step on one smooth, deterministic problem."""

import abc
import enum
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.kkt_solver import KKTSolver
from epsmd_jax._src.newton.approximation.sample_average import Approximation
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.verdict.point import Point


class Restart(enum.IntEnum):
    """What a solver forgets when it starts again. Each level includes those before it."""

    NONE = 0
    WARM = 1  # Its barrier, penalty and regularisation.
    COLD = 2  # Its multipliers, and the scales that entries have shrunk from.
    BLANK = 3  # Its scaling of the variables.


class Goal(NamedTuple):
    """Attributes:
    accuracy: A reduction this small may be left. At zero the step's own tolerance holds.
    tolerable: So may one this small, once steps have ceased to gain.
    noise_share: So may this share of the reduction that sampling error alone would show.
    final: Whether meeting the goal at a feasible point ends the run.
    in_user_units: Whether all constraints share one scale, so that a violation that cannot be
        removed is least as the user measures it.
    has_objective: If not, any feasible point will do.
    least_penalty: As a multiple of the objective's force. Zero until the run has had to start
        again.
    may_give_way: Whether a restoration phase would follow `INFEASIBLE`.
    weight: The factor on the objective that the step sees, and so on `optimality_tol`.
    smoothing: What the barrier is to withhold at the end.
    saturates: Whether a violation may be bounded, as a probability's is. No penalty is then exact.
    """

    accuracy: Array | float = 0.0
    tolerable: Array | float = 0.0
    noise_share: Array | float = 0.0
    final: Array | bool = True
    in_user_units: Array | bool = False
    has_objective: Array | bool = True
    least_penalty: Array | float = 0.0
    may_give_way: Array | bool = False
    weight: Array | float = 1.0
    smoothing: Array | float = 0.0
    saturates: Array | bool = False


class PointInfo(NamedTuple):
    """What a step knows of the point that it has reached. Zeros mean that nothing is known.

    Attributes:
        x_scales: A large move, for each entry of x.
        accuracy: The reduction that may be left.
        gradient_limit: For each entry, the Lagrangian's largest gradient that agrees with that.
    """

    multipliers: Array
    feasibility_tolerance: Array
    x_scales: PyTree
    accuracy: Array
    gradient_limit: PyTree

    @classmethod
    def unknown(cls, x: PyTree, num_constraints: int) -> Self:
        rows, zeros = jnp.zeros(num_constraints, tree.dtype(x)), tree.zeros_like(x)
        return cls(rows, rows, zeros, jnp.zeros((), rows.dtype), zeros)


class StepInfo(NamedTuple):
    """What a step found at the point that it left. Figures are in the objective's units.

    Attributes:
        verdict: The step's event, or `RUNNING` if there is none.
        point: With its objective as the user measures it.
        settled: Whether the goal was met.
        reduction: What was left to gain.
        value: The size of the objective's terms.
        noise: The reduction that sampling error alone would show; zero if unknown.
        struggling: Whether the model of the curvature proved poor.
    """

    verdict: Array
    point: Point
    settled: Array
    reduction: Array
    value: Array
    noise: Array
    struggling: Array
    point_info: PointInfo

    def scaled(self, factor: Array) -> Self:
        """For the objective times `factor`."""

        def scale(record: Any, *names: str) -> Any:
            return record._replace(**{n: tree.scale(factor, getattr(record, n)) for n in names})

        point_info = scale(self.point_info, "multipliers", "accuracy", "gradient_limit")
        return scale(self, "reduction", "value", "noise")._replace(point_info=point_info)


class LocalStep(abc.ABC):
    """Its state has `x` and `penalty`. With the rest zero, it is a valid start."""

    kkt_solver: KKTSolver | None

    @abc.abstractmethod
    def init(self, x: PyTree) -> Any: ...

    @abc.abstractmethod
    def step(
        self, state: Any, problem: Approximation, goal: Goal, count: Array
    ) -> tuple[Any, StepInfo]: ...

    @abc.abstractmethod
    def restarted(self, state: Any, level: Array) -> Any:
        """For a level of `Restart`."""

    def resumed(self, state: Any, afresh: Array) -> Any:
        """The state from which to go on, on a problem that may have changed."""
        return self.restarted(state, afresh.astype(jnp.int32))

    def warmed(self, state: Any, earlier: Any, problem: Approximation) -> tuple[Any, Array]:
        """A first `state` with what an earlier run found, and how far off it is: one if useless."""
        return state, jnp.ones_like(state.penalty)

    @abc.abstractmethod
    def answer(self, state: Any) -> PyTree:
        """x, lifted off any boundary of the domain on which the functions may be undefined."""
