"""The README's figure: error against draws and against time, on the CVaR portfolio.

python -m bench.headline FIGURE
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import epsmd_jax as ep
from bench import harness
from bench.peers import sample_average
from bench.problems import stochastic

DRAWS, SEEDS, BATCH = (2**9, 2**12, 2**15), 10, 16
ADAM_SETTINGS = tuple(itertools.product((3e-4, 1e-3, 3e-3, 1e-2), (0.01, 0.1, 1.0, 10.0, 100.0)))
SLSQP_TOLERANCES = (1e-5, 1e-7, 1e-9)


@functools.partial(jax.jit, static_argnums=0)
def adam_on_a_lagrangian(functions, problem, start, key, steps, rate, weight):
    """The augmented Lagrangian, with a decaying rate and a projection on the box."""
    loss, sample = functions
    adam = optax.adam(lambda count: rate * (1 + jnp.cos(jnp.pi * count / steps)) / 2)

    def step(count, carry):
        x, state, dual = carry
        draws = jax.vmap(sample)(jax.random.split(jax.random.fold_in(key, count), BATCH))

        def forces(x, size):
            moved = dual + size * jnp.array([problem.eq(x), problem.ineq(x)])
            return moved.at[1].max(0)

        def total(x):
            penalty = jnp.sum(forces(x, weight) ** 2) / (2 * weight)
            return jax.vmap(loss, (None, 0))(x, draws).mean() + penalty

        updates, state = adam.update(jax.grad(total)(x), state)
        return problem.domain.project(x + updates), state, forces(x, weight / 10)

    return jax.lax.fori_loop(0, steps, step, (start, adam.init(start), jnp.zeros(2)))[0]


def curves() -> dict[str, np.ndarray]:
    """For each solver and number of draws, the mean excess and warm time at its best setting."""
    program = stochastic.cvar()
    problem, start, excess = program.problem, program.start, sample_average.excess_of(program)
    minimize = sample_average.minimizer(problem, start, *sample_average.units_of(program))
    drawer = functools.cache(functools.partial(sample_average.drawer, problem))
    functions = problem.objective.fn, problem.objective.sample
    solvers = {
        "epsmd_jax, defaults": [lambda n, key: ep.solve(problem, start, key=key, max_draws=n).x],
        "SLSQP on the mean, scaled and tuned": [
            lambda n, key, t=tolerance: minimize(drawer(n)(key), t)
            for tolerance in SLSQP_TOLERANCES
        ],
        "Adam on a Lagrangian, tuned": [
            lambda n, key, s=setting: adam_on_a_lagrangian(
                functions, problem, start, key, n // BATCH, *s
            )
            for setting in ADAM_SETTINGS
        ],
    }

    def measure(solver, draws: int) -> tuple[float, float]:
        keys = jax.random.split(jax.random.key(0), SEEDS)
        runs = [harness.timed_once(functools.partial(solver, draws, key)) for key in keys]
        points = np.array([x for x, _ in runs])
        # Weights that do not sum to one are no portfolio, and would look less risky.
        points[:, :-1] /= points[:, :-1].sum(axis=1, keepdims=True)
        return np.mean([excess(x) for x in points]), np.median([time for _, time in runs])

    def best(settings, draws: int) -> tuple[float, float]:
        """The quickest setting whose error is within a tenth of the least."""
        tried = [measure(solver, draws) for solver in settings]
        least = np.nanmin([error for error, _ in tried])
        return min((pair for pair in tried if pair[0] <= 1.1 * least), key=lambda pair: pair[1])

    return {name: np.array([best(s, n) for n in DRAWS]).T for name, s in solvers.items()}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for name, (errors, seconds) in curves().items():
        print(name, errors, seconds)
        axes[0].loglog(DRAWS, errors, "o-", label=name)
        axes[1].loglog(seconds, errors, "o-")
    axes[0].set(xlabel="draws", ylabel="true CVaR above its optimum")
    axes[1].set(xlabel="seconds, once compiled")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
