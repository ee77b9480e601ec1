"""A car's smoothest way past three obstacles in 20 seconds: 3,006 variables, 3,503 constraints.

With the `sparse` extra the banded structure is found and used. Ipopt checks the answer. The
last digits may differ: there is a local minimum for each choice of instants that touch an obstacle.

    python examples/trajectory.py [plot.png]
"""

import sys

import casadi
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import epsmd_jax as ep

STEPS, STEP_SECONDS = 500, 0.04
OBSTACLES = np.array([[25.0, 3.0, 8.0], [55.0, -4.0, 9.0], [80.0, 4.0, 7.0]])  # x, y, radius in m.

# A row for each instant: x, y, heading, speed, and the controls: turn rate and acceleration.
upper = np.tile([np.inf, np.inf, np.inf, 7.0, 0.5, 2.0], (STEPS + 1, 1))
lower = -upper
lower[0, :4] = upper[0, :4] = 0
lower[-1, :4] = upper[-1, :4] = 100, 0, 0, 0
start = np.linspace([0, 0, 0, 5, 0, 0], [100, 0, 0, 5, 0, 0], STEPS + 1)


def parts(path, numpy):
    """The effort, the dynamics' errors and the intrusions, for JAX or for CasADi."""
    x, y, heading, speed, turn, push = (path[:, column] for column in range(6))
    rates = speed * numpy.cos(heading), speed * numpy.sin(heading), turn, push
    errors = [
        value[1:] - value[:-1] - STEP_SECONDS * (rate[1:] + rate[:-1]) / 2
        for value, rate in zip((x, y, heading, speed), rates, strict=True)
    ]
    intrusions = [radius**2 - (x - a) ** 2 - (y - b) ** 2 for a, b, radius in OBSTACLES]
    return STEP_SECONDS * numpy.sum(25 * turn**2 + push**2), errors, intrusions


problem = ep.Problem(
    lambda path: parts(path, jnp)[0],
    eq=lambda path: parts(path, jnp)[1],
    ineq=lambda path: parts(path, jnp)[2],
    domain=ep.Box(lower, upper),
)


def solve_with_ipopt(start: np.ndarray = start, barrier: float = 0.1) -> np.ndarray:
    path = casadi.SX.sym("path", *start.shape)
    effort, errors, intrusions = parts(path, casadi)
    model = {"x": casadi.vec(path), "f": effort, "g": casadi.vertcat(*errors, *intrusions)}
    options = {"print_level": 0, "sb": "yes", "mu_init": barrier, "bound_push": barrier / 10}
    solver = casadi.nlpsol("ipopt", "ipopt", model, {"print_time": 0, "ipopt": options})
    lowest = np.repeat([0, -np.inf], [4 * STEPS, 3 * (STEPS + 1)])
    answer = solver(x0=start.T.ravel(), lbx=lower.T.ravel(), ubx=upper.T.ravel(), lbg=lowest, ubg=0)
    return answer["x"].full().reshape(6, -1).T


def main(plot: str) -> None:
    result, reference = ep.solve(problem, start), solve_with_ipopt()
    print(result)
    print(f"Ipopt's objective: {problem.objective(reference):.7g}")

    _, ax = plt.subplots(figsize=(8, 2.9), layout="constrained")
    for a, b, radius in OBSTACLES:
        ax.add_patch(plt.Circle((a, b), radius, color="0.85"))
    ax.plot(*result.x[:, :2].T, label="epsmd_jax")
    ax.plot(*reference[::25, :2].T, "k+", label="Ipopt, each second")
    ax.set(xlabel="x, m", ylabel="y, m", aspect="equal")
    ax.legend(loc="lower right")
    plt.savefig(plot, dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1] if len(sys.argv) > 1 else "trajectory.png")
