"""An untuned chain against a Lagrangian with proportional and integral terms, tuned for each task.

python -m bench.multipliers [--names NAME ...] [--figure FILE]
"""

import argparse
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import epsmd_jax as ep
from bench import harness
from bench.problems import constrained_training as tasks
from bench.problems.constrained_training import BATCH, STEPS, Task

SEEDS, RECORDS = 8, 30
# The integral gain over the task's `dual_rate`, and the proportional gain over the integral one.
TUNINGS = np.array(list(itertools.product(10 ** np.arange(-1.75, 2, 0.5), (3.0, 30.0))), np.float32)


class Curves(NamedTuple):
    """On all the data, by seed and record. A violation is the worst, as a share of its limit."""

    objective: np.ndarray
    violation: np.ndarray

    def final(self) -> tuple[float, float, float]:
        """The means over seeds, and the violation's standard error."""
        violations = self.violation[:, -1]
        return self.objective[:, -1].mean(), violations.mean(), violations.std(ddof=1) / SEEDS**0.5


def _adam(task: Task) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(task.learning_rate, STEPS))


def _evaluated(task: Task, params, key, rows) -> tuple[jax.Array, jax.Array]:
    objective, figures = task.figures(params, key, *rows)
    return objective, figures - jnp.asarray(task.limits, figures.dtype)


def _curves(task: Task, update, start, key) -> Curves:
    """`update(evaluate, carry)` gives the next carry, whose first part is the parameters."""
    data, is_eq = tuple(map(jnp.asarray, task.data)), np.arange(task.limits.size) < task.num_eq

    def step(carry, key):
        own, choice = jax.random.split(key)
        rows = [a[jax.random.randint(choice, (BATCH,), 0, len(a))] for a in data]
        return update(lambda params: _evaluated(task, params, own, rows), carry), None

    def record(carry, keys):
        carry = jax.lax.scan(step, carry, keys)[0]
        objective, values = _evaluated(task, carry[0], key, data)
        excess = jnp.where(is_eq, jnp.abs(values), jnp.maximum(values, 0))
        return carry, Curves(objective, jnp.max(excess / np.abs(task.limits)))

    keys = jax.random.split(jax.random.fold_in(key, 2), (RECORDS, STEPS // RECORDS))
    return jax.lax.scan(record, start, keys)[1]


def ours(task: Task, key) -> Curves:
    tx = optax.chain(ep.add_exact_penalty(num_constraints=task.limits.size), _adam(task))

    def update(evaluate, carry):
        def total(params):
            objective, flat = evaluate(params)
            values = {"eq": flat[: task.num_eq], "ineq": flat[task.num_eq :]}
            return objective + ep.penalty_term(carry[1], **values), values

        grads, values = jax.grad(total, has_aux=True)(carry[0])
        updates, state = tx.update(grads, carry[1], carry[0], constraint_values=values)
        return optax.apply_updates(carry[0], updates), state

    params = task.first(key)
    return _curves(task, update, (params, tx.init(params)), key)


def lagrangian(task: Task, tuning, key) -> Curves:
    """The proportional term acts on a running mean (Stooke, Achiam and Abbeel, 2020)."""
    adam, rate = _adam(task), task.dual_rate * tuning[0]
    floor = np.where(np.arange(task.limits.size) < task.num_eq, -np.inf, 0)

    def update(evaluate, carry):
        params, moments, integral, mean = carry
        (objective, values), pullback = jax.vjp(evaluate, params)
        is_seen = jnp.isfinite(values)
        weights = is_seen * jnp.maximum(integral + tuning[1] * rate * mean, floor)
        updates, moments = adam.update(pullback((jnp.ones_like(objective), weights))[0], moments)
        integral = jnp.where(is_seen, jnp.maximum(integral + rate * values, floor), integral)
        mean = jnp.where(is_seen, 0.8 * mean + 0.2 * values, mean)
        return optax.apply_updates(params, updates), moments, integral, mean

    params, zeros = task.first(key), jnp.zeros(task.limits.size)
    return _curves(task, update, (params, adam.init(params), zeros, zeros), key)


def over_seeds(run, *settings) -> Curves:
    keys = jax.random.split(jax.random.key(0), SEEDS)
    return jax.tree.map(np.asarray, run(*settings, keys))


def all_tunings(task: Task) -> list[Curves]:
    run = jax.jit(jax.vmap(functools.partial(lagrangian, task), (None, 0)))
    return [over_seeds(run, tuning) for tuning in TUNINGS]


def best_of(peers: list[Curves], own: Curves) -> int:
    """The lowest of the tunings that are no more violated than ours, or than 1%; failing that, the
    least violated."""
    objectives, violations, _ = np.nan_to_num([peer.final() for peer in peers], nan=np.inf).T
    allowed = max(own.final()[1], 0.01, violations.min())
    return int(np.argmin(np.where(violations <= allowed, objectives, np.inf)))


def draw(found: dict[str, tuple[Curves, Curves]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(4, 4, figsize=(12, 9), sharex=True, layout="constrained")
    steps = np.arange(1, RECORDS + 1) * STEPS // RECORDS
    places = itertools.chain(axes[:2].T, axes[2:].T)
    for (name, pair), (upper, lower) in zip(found.items(), places, strict=False):
        for curves, label in zip(pair, ("ours, untuned", "Lagrangian, tuned"), strict=True):
            upper.plot(steps, curves.objective.mean(0), label=label)
            lower.plot(steps, 100 * curves.violation.mean(0))
        upper.set_title(name.replace("_", " "))
        lower.set_yscale("symlog", linthresh=1)
        lower.set_ylim(bottom=0)
    for ax, label in zip(axes[:, 0], ("objective", "violation, % of the limit") * 2, strict=True):
        ax.set_ylabel(label)
    figure.supxlabel("step", fontsize="medium")
    axes[0, 0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    known = tasks.DEVELOPMENT | tasks.LATER
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=known, default=list(known))
    parser.add_argument("--figure", type=Path)
    options, found = parser.parse_args(), {}

    def row(name: str) -> list:
        task = known[name]()
        own, peers = over_seeds(jax.jit(jax.vmap(functools.partial(ours, task)))), all_tunings(task)
        best = best_of(peers, own)
        found[name] = own, peers[best]
        (mine, *errors), (theirs, *others) = own.final(), peers[best].final()
        return [
            name,
            f"{mine:.4g}",
            f"{theirs:.4g}",
            f"{(mine - theirs) / abs(theirs):+.1%}",
            *("{:.1%} ± {:.1%}".format(*pair) for pair in (errors, others)),
            "{:.2g}, {:.0f}".format(*TUNINGS[best]),
        ]

    header = [
        "task",
        "objective",
        "the peer's",
        "above it",
        "violation",
        "the peer's",
        "its tuning",
    ]
    harness.print_table(header, map(row, options.names))
    if options.figure:
        draw(found, options.figure)


if __name__ == "__main__":
    main()
