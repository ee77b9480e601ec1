"""Small problems with known answers, and what may happen to their limits during a run."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

STEPS, EVENT, HARD_STEPS = 4000, 1500, 600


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
EVENTS = "none", "far start", "at rest", "spike", "binds late", "moves", "infeasible"


def scenario(case: Case, event: str) -> tuple[np.ndarray, np.ndarray, int]:
    """The start, the limits at each step, and the step at which the event is over."""
    limits = np.tile(case.limits, (STEPS, 1))
    if event == "far start":
        return np.clip(case.answer + 2 * (case.free - case.answer), None, case.bound), limits, 0
    if event in ("none", "at rest"):
        return case.start if event == "none" else case.free, limits, 0
    if event == "spike":
        limits[EVENT] *= -1000
    elif event == "binds late":
        limits[:EVENT] = case.figures(case.free) if case.is_eq else 100 * case.limits
    elif event == "moves":
        limits[:EVENT] *= np.minimum(np.linspace(1.75, 1, EVENT), 1.3)[:, None]
    else:
        limits[EVENT - HARD_STEPS : EVENT] = case.impossible
    return case.start, limits, EVENT


def _schedule(rate: float, decays, warm_up: int = 0) -> optax.Schedule:
    def at(step):
        fall = jnp.where(decays, (1 + jnp.cos(jnp.pi * step / STEPS)) / 2, 1)
        return rate * fall * jnp.minimum((step + 1) / (warm_up + 1), 1)

    return at


# Each takes whether its rate decays.
OPTIMIZERS = {
    "Adam": lambda decays: optax.adam(_schedule(0.01, decays)),
    "AdamW": lambda decays: optax.adamw(_schedule(0.01, decays, 100)),
    "Adam, β₁ = 0.97": lambda decays: optax.adam(_schedule(0.01, decays), b1=0.97),
    "RMSprop": lambda decays: optax.rmsprop(_schedule(0.005, decays)),
    "Lion": lambda decays: optax.lion(_schedule(0.005, decays), weight_decay=0),
    "SGD": lambda decays: optax.sgd(_schedule(0.02, decays)),
    "momentum": lambda decays: optax.sgd(_schedule(0.003, decays), momentum=0.9),
    "MultiSteps": lambda decays: optax.MultiSteps(
        optax.adam(lambda step: _schedule(0.03, decays)(4 * step)), 4
    ).gradient_transformation(),
}
