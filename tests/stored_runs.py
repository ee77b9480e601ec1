"""The runs behind the fixtures `v<format>-<name>` and `v3-whole-<name>`.

Each was written by code of its own format. The last has the private fields as they were released.

python -m tests.stored_runs PREFIX
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep

TARGET = np.array([0.9, 0.8, -0.4])


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


# For each: the problem, the steps that were taken at most, and the answer.
RUNS = {
    "converged": (
        ep.Problem(distance, ineq=lambda x: x[:2] - np.array([0.1, 5]), domain=ep.Simplex()),
        100,
        [0.1, 0.9, 0],
    ),
    "kinked": (ep.Problem(distance, ineq=lambda x: jnp.abs(x).sum() - 0.5), 9, [0.3, 0.2, 0]),
    "projected": (
        ep.Problem(distance, eq=lambda x: x[0] - x[1], domain=ep.Projection(jax.nn.relu)),
        1,
        [0.85, 0.85, 0],
    ),
}


def run(name, max_steps, folder):
    return ep.solve(RUNS[name][0], np.ones(3), max_steps=max_steps, checkpoint=folder)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, (_, steps, _) in RUNS.items():
        run(name, steps, sys.argv[1] + name)
