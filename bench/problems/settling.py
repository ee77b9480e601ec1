"""Small problems with known answers, and what may happen to their limits during a run."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

STEPS = 4000


class Case(NamedTuple):
    """Attributes:
    figures: What `limits` bound. For an equality, they must be just that.
    free: The least point with no constraints.
    impossible: Limits that no point meets.
    bound: No entry of x may be larger in size, by the domain.
    """

    objective: Callable[[jax.Array], jax.Array]
    figures: Callable[[jax.Array], jax.Array]
    answer: np.ndarray
    start: np.ndarray
    free: np.ndarray
    impossible: np.ndarray
    is_eq: bool = False
    bound: float = np.inf

    @property
    def limits(self) -> np.ndarray:
        """Every constraint is active."""
        with jax.ensure_compile_time_eval():
            return np.asarray(self.figures(jnp.asarray(self.answer)))


def _nearest(figures, answer, multipliers, start, impossible, is_eq=False) -> Case:
    """The target is placed so that `answer` and `multipliers` meet the KKT conditions."""
    answer = np.array(answer)
    free = answer + np.array(multipliers) @ np.asarray(jax.jacobian(figures)(answer)) / 2

    def objective(x):
        return jnp.sum((x - free) ** 2)

    return Case(objective, figures, answer, np.array(start), free, np.array(impossible), is_eq)


def convex() -> Case:
    return _nearest(lambda x: jnp.sum(x**2)[None], [0.3, 0.4], [1.0], [0.2, -0.1], [-0.05])


def linear() -> Case:
    def figures(x):
        return jnp.array([x[0] + x[1], 2 * x[0] - x[1]])

    points = np.array([[0.45, 0.35], [0.0, 0.0], [0.7, 0.7], [-1.6, 0.55]])
    return Case(lambda x: -3 * x[0] - x[1], figures, *points, bound=0.7)


def concave() -> Case:
    """No multiplier makes the answer a minimum of the Lagrangian."""

    def bump(t):
        return 1 - jnp.exp(-4 * t**2)

    points = np.array([[(np.sqrt(-np.log(0.3)) - 1) / 2], [0.25], [0.5], [-0.1]])
    return Case(lambda t: bump(t[0] - 0.5), lambda t: bump(t + 0.5), *points)


def coupled() -> Case:
    """Three balls, in units far apart, whose normals at the answer are 41° from each other."""
    centres, units = np.c_[-0.3 * np.eye(3), np.full(3, -0.52)], np.array([1.0, 1e3, 1e-3])

    def figures(x):
        return units * jnp.sum((x[None] - centres) ** 2, axis=1)

    start, impossible = [0.2, -0.1, 0.0, -0.3], 0.01 * units
    return _nearest(figures, np.zeros(4), np.array([0.5, 0.3, 0.2]) / units, start, impossible)


def equalities() -> Case:
    def figures(x):
        return jnp.array([jnp.sum(x**2), x[0] + 2 * x[1]])

    return _nearest(figures, [0.2, 0.2, 0.5], [-0.3, 0.4], [0.3, 0, 0.2], [-0.05, 0.6], is_eq=True)


CASES = {make.__name__: make for make in (convex, linear, concave, coupled, equalities)}
STARTS = "none", "far start", "at rest"
EVENTS = *STARTS, "spike", "binds late", "moves", "infeasible"


class Timeline(NamedTuple):
    """The limits change until step `event`. An infeasible spell takes the last `hard_steps`."""

    steps: int
    event: int
    hard_steps: int

    def limits(self, event: str, final, slack, impossible) -> np.ndarray:
        """By step."""
        limits, over = np.tile(final, (self.steps, 1)), self.event
        if event == "spike":
            limits[over] *= -1000
        elif event == "binds late":
            limits[:over] = slack
        elif event == "moves":
            limits[:over] *= np.minimum(np.linspace(1.75, 1, over), 1.3)[:, None]
        elif event == "infeasible":
            limits[over - self.hard_steps : over] = impossible
        return limits

    def over(self) -> np.ndarray:
        """The step at which each of `EVENTS` is over."""
        return np.array([0 if event in STARTS else self.event for event in EVENTS])


TIMELINE = Timeline(STEPS, 1500, 600)


def scenario(case: Case, event: str) -> tuple[np.ndarray, np.ndarray]:
    """The start, and the limits at each step."""
    far = np.clip(case.answer + 2 * (case.free - case.answer), None, case.bound)
    start = {"far start": far, "at rest": case.free}.get(event, case.start)
    slack = case.figures(case.free) if case.is_eq else 100 * case.limits
    return start, TIMELINE.limits(event, case.limits, slack, case.impossible)


class Optimizer(NamedTuple):
    make: Callable[[optax.Schedule], optax.GradientTransformation]
    rate: float
    warm_up: int = 0

    def scheduled(self, decays, steps: int) -> optax.GradientTransformation:
        def at(step):
            fall = jnp.where(decays, (1 + jnp.cos(jnp.pi * step / steps)) / 2, 1)
            return self.rate * fall * jnp.minimum((step + 1) / (self.warm_up + 1), 1)

        return self.make(at)


def _accumulating(schedule: optax.Schedule) -> optax.GradientTransformation:
    inner = optax.adam(lambda step: schedule(4 * step))
    return optax.MultiSteps(inner, 4).gradient_transformation()


OPTIMIZERS = {
    "Adam": Optimizer(optax.adam, 0.01),
    "AdamW": Optimizer(optax.adamw, 0.01, warm_up=100),
    "Adam, β₁ = 0.97": Optimizer(functools.partial(optax.adam, b1=0.97), 0.01),
    "RMSprop": Optimizer(optax.rmsprop, 0.005),
    "Lion": Optimizer(functools.partial(optax.lion, weight_decay=0), 0.005),
    "SGD": Optimizer(optax.sgd, 0.02),
    "momentum": Optimizer(functools.partial(optax.sgd, momentum=0.9), 0.003),
    "MultiSteps": Optimizer(_accumulating, 0.03),
}
