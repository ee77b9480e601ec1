"""What the default method asks of a step on one smooth, deterministic problem."""

import abc
from typing import Any, NamedTuple

from jax import Array

from epsmd_jax._src.linear.algebra import Algebra
from epsmd_jax._src.sampling.approximation import Approximation
from epsmd_jax._src.support.tree import PyTree


class Goal(NamedTuple):
    """Attributes:
    accuracy: A gain this small may be left. At zero the step's own tolerance holds.
    noise_share: So may this share of the gain that sampling error alone would show.
    final: Whether meeting the goal at a feasible point ends the run.
    """

    accuracy: Array | float = 0.0
    noise_share: Array | float = 0.0
    final: Array | bool = True


class Report(NamedTuple):
    """What a step found at the point that it left. Figures are in the objective's units.

    Attributes:
        settled: Whether the goal was met.
        gain: What was left to gain.
        value: The size of the objective's terms.
        noise: The gain that sampling error alone would show; zero if unknown.
        gradient_limit: The largest entry of the gradient that a point meeting the goal may have.
        struggling: Whether the model of the curvature proved poor.
    """

    verdict: Array
    settled: Array
    gain: Array
    value: Array
    noise: Array
    gradient_limit: Array
    struggling: Array


class Facts(NamedTuple):
    multipliers: Array
    feasibility_tolerance: Array


class LocalStep(abc.ABC):
    """Its state has `x`, `penalty` and `multipliers`. With the rest zero, it is a valid start."""

    algebra: Algebra | None

    @abc.abstractmethod
    def init(self, x: PyTree) -> Any: ...

    @abc.abstractmethod
    def step(
        self, state: Any, problem: Approximation, goal: Goal, count: Array
    ) -> tuple[Any, Report]: ...

    @abc.abstractmethod
    def restart(self, state: Any, needed: Array) -> Any:
        """The state from which to go on, where `needed`, on a problem that may have changed."""

    @abc.abstractmethod
    def facts(self, state: Any) -> Facts: ...

    @abc.abstractmethod
    def answer(self, state: Any) -> PyTree:
        """x, lifted off any boundary of the domain on which the functions may be undefined."""
