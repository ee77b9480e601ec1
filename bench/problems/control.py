"""Plants for closed loops. Their formulas take `jax.numpy` or CasADi as `m`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep

HORIZON = 40


class Plant(NamedTuple):
    """A plan has a row for each stage: its controls, then the state that they lead to."""

    advance: Callable
    cost: Callable
    limit: Callable | None
    bounds: np.ndarray
    state: np.ndarray
    shocks: np.ndarray  # The spread of what disturbs the state at each tick.

    @property
    def controls(self) -> int:
        return self.bounds.size - self.state.size

    def first_plan(self) -> np.ndarray:
        return np.tile(np.append(np.zeros(self.controls), self.state), (HORIZON, 1))

    def problem(self) -> ep.Problem:
        n = self.controls

        def dynamics(plan, now):
            before = jnp.vstack([now, plan[:-1, n:]])
            return jnp.stack(self.advance(jnp, before.T, plan.T[:n]), axis=1) - plan[:, n:]

        bounds = np.tile(self.bounds, (HORIZON, 1))
        return ep.Problem(
            lambda plan, _: jnp.sum(self.cost(jnp, plan.T)),
            eq=dynamics,
            ineq=self.limit and (lambda plan, _: self.limit(jnp, plan.T)),
            domain=ep.Box(-bounds, bounds),
        )


def shifted(plan: jax.Array) -> jax.Array:
    return jnp.vstack([plan[1:], plan[-1:]])


def cart_pole() -> Plant:
    """The state is the cart's place, the pole's angle from upright, and their rates."""

    def advance(m, s, u):
        sine, cosine = m.sin(s[1]), m.cos(s[1])
        push = (u[0] + 0.1 * sine * (0.5 * s[3] ** 2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
        turn = (9.81 * sine - push * cosine) / 0.5
        return [s[0] + 0.04 * s[2], s[1] + 0.04 * s[3], s[2] + 0.04 * push, s[3] + 0.04 * turn]

    def cost(m, z):
        return 0.01 * z[0] ** 2 + z[1] ** 2 + 10 * z[2] ** 2 + 0.1 * z[3] ** 2 + 0.1 * z[4] ** 2

    bounds = np.array([10, 2, np.inf, np.inf, np.inf])
    return Plant(advance, cost, None, bounds, np.array([-0.5, 0.5, 0, 0]), np.full(4, 0.003))


def car() -> Plant:
    """It keeps its lane at 8 m/s, past a parked lorry. The state is x, y, heading and speed."""

    def advance(m, s, u):
        moves = [s[3] * m.cos(s[2]), s[3] * m.sin(s[2]), s[3] * m.tan(u[1]) / 2.7, u[0]]
        return [s[i] + 0.1 * move for i, move in enumerate(moves)]

    def cost(m, z):
        return 0.1 * z[0] ** 2 + 10 * z[1] ** 2 + z[3] ** 2 + (z[5] - 8) ** 2

    def limit(m, z):
        return 1 - ((z[2] - 40) / 8) ** 2 - ((z[3] + 0.5) / 2.5) ** 2

    bounds = np.array([2, 0.4, np.inf, 4, np.inf, 12])
    return Plant(
        advance, cost, limit, bounds, np.array([0, 1, 0, 3.0]), np.array([0, 0, 2e-3, 0.02])
    )


PLANTS = {"cart-pole": cart_pole, "car": car}
