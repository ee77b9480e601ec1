"""Two-stage linear programs: as inner solves, and in extensive form for HiGHS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import epsmd_jax as ep


class TwoStage(NamedTuple):
    """`min c·x + E min{q·y : W·y ≤ h − T·x, y ≥ 0}` over `x ≥ 0` with `budget·x ≤ 1`.

    `scenario(key)` gives `(T, h)`.
    """

    c: np.ndarray
    budget: np.ndarray
    q: np.ndarray
    w: np.ndarray
    scenario: Callable
    start: np.ndarray

    def problem(self) -> ep.Problem:
        recourse = ep.Problem(
            lambda y, _: self.q @ y, ineq=lambda y, room: self.w @ y - room, domain=ep.Box(0, None)
        )

        def cost(x, scenario):
            room = scenario[1] - scenario[0] @ x
            return (
                self.c @ x
                + ep.solve(recourse, jnp.zeros(self.q.size, x.dtype), args=(room,)).objective
            )

        return ep.Problem(
            ep.Expectation(cost, self.scenario),
            ineq=lambda x: self.budget @ x - 1,
            domain=ep.Box(0, None),
        )

    def by_highs(self, scenarios, fixed=None) -> scipy.optimize.OptimizeResult:
        """The optimum on these scenarios, over x too unless it is `fixed`."""
        t, h = map(np.asarray, scenarios)
        each = scipy.sparse.kron(scipy.sparse.eye_array(len(h)), self.w)
        rows = scipy.sparse.block_array(
            [[t.reshape(-1, self.c.size), each], [self.budget[None], None]]
        )
        costs = np.append(self.c, np.tile(self.q, len(h)) / len(h))
        bounds = np.tile([0, np.inf], (costs.size, 1))
        if fixed is not None:
            bounds[: self.c.size] = np.asarray(fixed)[:, None]
        return scipy.optimize.linprog(
            costs, rows, np.append(h, 1 + 1e-6 * (fixed is not None)), bounds=bounds
        )


def farmer() -> TwoStage:
    """Birge and Louveaux's. y: wheat and corn bought; wheat, corn and two lots of beets sold."""

    def scenario(key):
        yields = np.array([2.5, 3, 20]) * jax.random.uniform(key, (3,), minval=0.8, maxval=1.2)
        return -jnp.eye(4, 3) * yields[None], jnp.array([-200.0, -240, 0, 6000])

    w = np.array(
        [[-1, 0, 1, 0, 0, 0], [0, -1, 0, 1, 0, 0], [0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 1, 0.0]]
    )
    prices = np.array([238.0, 210, -170, -150, -36, -10])
    return TwoStage(
        np.array([150.0, 230, 260]), np.full(3, 1 / 500), prices, w, scenario, np.full(3, 100.0)
    )


def capacity_expansion() -> TwoStage:
    """Three kinds of plant, partly out of order, serve two blocks of load, or it is shed."""
    hours, running = np.array([7000.0, 1760]), np.array([12.0, 45, 110, 900])

    def scenario(key):
        z = jax.random.uniform(key, (5,))
        loads = np.array([600, 400]) * (0.7 + 0.6 * z[3:])
        return -jnp.eye(5, 3) * (1 - 0.2 * z[None, :3]), jnp.append(jnp.zeros(3), -loads)

    w = np.vstack([np.kron(np.eye(3, 4), np.ones(2)), -np.kron(np.ones(4), np.eye(2))])
    building = np.array([2.6e5, 1.1e5, 4e4])
    return TwoStage(
        building, building / 2.4e8, np.kron(running, hours), w, scenario, np.full(3, 300.0)
    )


PROGRAMS = {"farmer": farmer, "capacity expansion": capacity_expansion}
