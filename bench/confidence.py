"""`confidence=0.95` on training sets drawn from Adult, with all of Adult as the population.

python -m bench.confidence FOLDER [--sets 200]
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.problems import adult

ROWS, STEPS, CONFIDENCE = 8000, 1000, 0.95


def row(name: str, start, constraint, population: adult.Split, sets: int, confidence) -> list:
    problem = ep.Problem(
        ep.Minibatch(adult.loss, adult.BATCH), ineq=ep.Minibatch(constraint, adult.BATCH)
    )
    method = ep.ProxLinear(optimizer=adult.optimizer(STEPS))

    @jax.jit
    def run(key, population):
        rows = jax.random.randint(jax.random.fold_in(key, 1), (ROWS,), 0, len(population.labels))
        data = tuple(column[rows] for column in population)
        result = ep.solve(
            problem,
            start,
            args=data,
            key=key,
            method=method,
            max_steps=STEPS,
            confidence=confidence,
        )
        return (
            result.feasible,
            constraint(result.x, *population).max() <= 0,
            adult.loss(result.x, *population),
        )

    claimed, holds, losses = np.array(
        [run(jax.random.key(seed), population) for seed in range(sets)]
    ).T
    return [name, confidence, int(claimed.sum()), f"{holds.mean():.1%}", f"{losses.mean():.4f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", type=int, default=200)
    options = parser.parse_args()
    population = jax.tree.map(lambda *parts: jnp.concatenate(parts), *adult.load(options.folder))
    features = population.inputs.shape[1]
    models = {
        "linear, hard true-positive rates": (
            {"w2": jnp.zeros(features), "b2": jnp.zeros(())},
            adult.opportunity,
        ),
        "network, mean probabilities": (adult.first_network(features, 0), adult.parity),
    }
    harness.print_table(
        ["model", "confidence", "said feasible", "feasible on the population", "its loss there"],
        (
            row(name, *model, population, options.sets, level)
            for name, model in models.items()
            for level in (None, CONFIDENCE)
        ),
    )


if __name__ == "__main__":
    main()
