"""Training under a constraint for every row, physics and counts, each beside a tuned peer.

python -m bench.training [--adult FOLDER] [--compas FILE] [--only PART ...]
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import epsmd_jax as ep
from bench import harness
from bench.problems import adult, models

STEPS, BATCH, WIDTHS = 3000, 128, (196, 64, 10)
ADAM = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))
DUAL_RATES = (0.01, 0.1, 1.0, 10.0)
SOFT_RATES, EDGE_WEIGHTS, TRIAL_STEPS = (3e-3, 3e-2), (10.0, 1000.0), 200


@jax.jit
def lagrangian(layers, data, key, dual_rate):
    """Descent on the weights, and ascent on a multiplier for each row."""

    def step(carry, rows):
        layers, state, multipliers = carry
        batch = [column[rows] for column in data]

        def total(layers):
            excess = models.excess_losses(layers, *batch)
            return models.mean_loss(layers, *batch) + jnp.mean(multipliers[rows] * excess), excess

        gradient, excess = jax.grad(total, has_aux=True)(layers)
        updates, state = ADAM.update(gradient, state)
        raised = jnp.maximum(multipliers[rows] + dual_rate * excess, 0)
        return (optax.apply_updates(layers, updates), state, multipliers.at[rows].set(raised)), None

    batches = jax.random.randint(key, (STEPS, BATCH), 0, len(data[1]))
    return jax.lax.scan(step, (layers, ADAM.init(layers), jnp.zeros(len(data[1]))), batches)[0][0]


def rows(seeds: int = 5) -> None:
    train, test = models.mnist()
    problem = ep.Problem(
        ep.Minibatch(models.mean_loss, BATCH), ineq=ep.PerRow(models.excess_losses, BATCH)
    )
    options = {"args": train, "method": ep.ProxLinear(optimizer=ADAM), "max_steps": STEPS}

    def row(name, fit):
        fits = [fit(models.first_layers(WIDTHS, s), key=jax.random.key(s)) for s in range(seeds)]
        unmet = [int((models.excess_losses(x, *train) > 1e-6).sum()) for x in fits]
        right = np.array([(models.forward(x, test[0]).argmax(1) == test[1]).mean() for x in fits])
        return [name, unmet, f"{right.mean():.2%} ± {right.std(ddof=1) / seeds**0.5:.2%}"]

    fits = {"ours": lambda start, key: ep.solve(problem, start, key=key, **options).x} | {
        f"Lagrangian, dual rate {rate}": functools.partial(lagrangian, data=train, dual_rate=rate)
        for rate in DUAL_RATES
    }
    harness.print_table(["MNIST", "rows unmet", "test accuracy"], (row(*f) for f in fits.items()))


def million(size: int = 10**6, features: int = 10) -> None:
    """The line that lies above every point, and is lowest on average: a linear program."""
    random = np.random.default_rng(0)
    inputs = np.column_stack([np.ones(size), random.normal(size=(size, features - 1))])
    targets = inputs @ random.normal(size=features) + random.normal(size=size)
    costs = inputs.mean(axis=0)
    problem = ep.Problem(lambda x, *_: costs @ x, ineq=ep.PerRow(lambda x, a, b: b - a @ x, 256))
    with jax.enable_x64():
        data = jnp.asarray(inputs), jnp.asarray(targets)
        (ours,) = harness.timed_together(
            lambda: ep.solve(problem, np.zeros(features), args=data, key=jax.random.key(0)),
            repeats=1,
        )
    peer, seconds = harness.timed_once(
        lambda: scipy.optimize.linprog(costs, -inputs, -targets, bounds=(None, None)).fun
    )
    remark = f"error {abs(float(ours.output.objective) / peer - 1):.0e}; {ours.output.message}"
    entries = {"ours": (ours, remark), "HiGHS": (harness.Timing(peer, seconds, 0), "")}
    harness.print_table(
        ["work", "solver", "time", "against ours", "compile", ""],
        harness.comparison("a million rows", entries),
    )


def soft_penalty_error(problem: ep.Problem, error, start, seconds: float) -> float:
    """The best of four settings of Adam on the squared residuals, each run for `seconds`."""

    @jax.jit
    def train(rate, weight, steps):
        adam = optax.adam(lambda count: rate * (1 + jnp.cos(jnp.pi * count / steps)) / 2)

        def loss(layers):
            residuals = problem.eq(layers)
            squares = {name: jnp.mean(values**2) for name, values in residuals.items()}
            return squares["equation"] + weight * squares["boundary"]

        def step(_, carry):
            updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, steps, step, (start, adam.init(start)))[0]

    (trial,) = harness.timed_together(lambda: train(1e-3, 1.0, TRIAL_STEPS), repeats=2)
    steps = int(TRIAL_STEPS * seconds / trial.seconds)
    return min(error(train(rate, w, steps)) for rate in SOFT_RATES for w in EDGE_WEIGHTS)


def physics(dimension: int, seeds: int) -> None:
    problem, error = models.poisson(dimension)
    starts = [models.first_layers((dimension, 16, 16, 1), seed) for seed in range(seeds)]
    ep.solve(problem, starts[0], max_steps=0)  # Compiles.
    runs = [harness.timed_once(functools.partial(ep.solve, problem, start)) for start in starts]
    errors, seconds = [error(run.x) for run, _ in runs], np.mean([time for _, time in runs])
    soft = soft_penalty_error(problem, error, starts[0], seconds)
    harness.print_table(
        ["Poisson", "our errors", "seconds", "soft penalty on the first seed"],
        [[f"{dimension}-D", " ".join(f"{e:.1e}" for e in errors), f"{seconds:.1f}", f"{soft:.1e}"]],
    )


def counts(title: str, data: adult.Split, seeds: int = 20) -> None:
    features = data.inputs.shape[1]
    starts = {
        "linear": lambda _: {"w2": np.zeros(features, np.float32), "b2": np.float32(0)},
        "network": functools.partial(adult.first_network, features),
    }

    def row(name, constraint):
        fits = [adult.train(starts[name](s), data, s, constraint).x for s in range(seeds)]
        losses = [adult.loss(x, *data) for x in fits]
        feasible = sum(int(models.equalized_odds(x, *data).max() <= 1e-6) for x in fits)
        name += "" if constraint else ", unconstrained"
        return [name, f"{feasible} of {seeds}", f"{min(losses):.4f}", f"{max(losses):.4f}"]

    harness.print_table(
        [title, "feasible", "best loss", "worst loss"],
        (row(name, constraint) for name in starts for constraint in (models.equalized_odds, None)),
    )


def main() -> None:
    parts = {
        "rows": rows,
        "million": million,
        "physics": lambda: physics(1, seeds=10),
        "square": lambda: physics(2, seeds=1),
        "adult": lambda: options.adult and counts("Adult", models.three_groups(options.adult)),
        "compas": lambda: options.compas and counts("COMPAS", models.compas(options.compas)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adult", type=Path, help="the Adult data's folder")
    parser.add_argument(
        "--compas", type=Path, help="the COMPAS data, as docs/training.md describes"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    harness.print_machine()
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
