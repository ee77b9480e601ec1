"""An untuned chain against a Lagrangian with proportional and integral terms, tuned for each task
and optimiser. One task under one optimiser takes about a minute.

python -m bench.multipliers [--names NAME ...] [--optimizers NAME ...] [--peers FOLDER]

The held-out tasks run only if they are named.
"""

import argparse
import functools
import itertools
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import epsmd_jax as ep
from bench import harness
from bench.problems import constrained_training as tasks
from bench.problems.constrained_training import BATCH, STEPS, Task

SEEDS = 8
ROUGHLY_MET = 0.1  # The violation up to which a trial of a rate is judged by its objective.
KEYS = jax.random.split(jax.random.key(0), SEEDS)
# For each: its maker, and the rates from which both methods choose.
OPTIMIZERS = {
    "Adam": (optax.adam, [0.01]),
    "momentum": (functools.partial(optax.sgd, momentum=0.9), 10 ** np.arange(-4.0, -0.9, 0.5)),
    "SGD": (optax.sgd, 10 ** np.arange(-3.0, 0.1, 0.5)),
}
# The integral gain over the task's `dual_rate`, and the proportional gain over the integral one.
TUNINGS = list(itertools.product(10 ** np.arange(-1.75, 2, 0.5), (3.0, 30.0)))


class Outcome(NamedTuple):
    """On all the data, by seed. A violation is the worst, as a share of its limit."""

    objective: np.ndarray
    violation: np.ndarray

    def means(self) -> np.ndarray:
        return np.nan_to_num(np.mean(self, axis=1), nan=np.inf)

    def lost(self) -> np.ndarray:
        """Diverged, or ten times its limit over it."""
        return ~((self.violation < 10) & np.isfinite(self.objective))

    def violation_error(self) -> float:
        return self.violation.std(ddof=1) / SEEDS**0.5


class Trainer(NamedTuple):
    """`update(evaluate, carry)` gives the next carry, whose first part is the parameters."""

    init: Callable[[Any], tuple]
    update: Callable[[Callable, tuple], tuple]


def ours(task: Task, optimizer: optax.GradientTransformation, _) -> Trainer:
    tx = optax.chain(ep.add_exact_penalty(num_constraints=task.limits.size), optimizer)

    def update(evaluate, carry):
        def total(params):
            objective, flat = evaluate(params)
            values = {"eq": flat[: task.num_eq], "ineq": flat[task.num_eq :]}
            return objective + ep.penalty_term(carry[1], **values), values

        grads, values = jax.grad(total, has_aux=True)(carry[0])
        updates, state = tx.update(grads, carry[1], carry[0], constraint_values=values)
        return optax.apply_updates(carry[0], updates), state

    return Trainer(lambda params: (params, tx.init(params)), update)


def lagrangian(task: Task, tx: optax.GradientTransformation, tuning) -> Trainer:
    """The proportional term acts on a running mean (Stooke, Achiam and Abbeel, 2020)."""
    rate, zeros = task.dual_rate * tuning[0], jnp.zeros(task.limits.size)
    floor = np.where(task.is_eq, -np.inf, 0)

    def update(evaluate, carry):
        params, moments, integral, mean = carry
        (objective, values), pullback = jax.vjp(evaluate, params)
        is_seen = jnp.isfinite(values)
        weights = is_seen * jnp.maximum(integral + tuning[1] * rate * mean, floor)
        grads = pullback((jnp.ones_like(objective), weights))[0]
        updates, moments = tx.update(grads, moments, params)
        integral = jnp.where(is_seen, jnp.maximum(integral + rate * values, floor), integral)
        mean = jnp.where(is_seen, 0.8 * mean + 0.2 * values, mean)
        return optax.apply_updates(params, updates), moments, integral, mean

    return Trainer(lambda params: (params, tx.init(params), zeros, zeros), update)


def stepped(task: Task, trainer: Trainer, carry: tuple, keys, limits) -> tuple:
    """Takes a step for each key, under that step's row of `limits`."""
    data = tuple(map(jnp.asarray, task.data))

    def step(carry, inputs):
        (own, choice), limits = jax.random.split(inputs[0]), inputs[1]
        rows = [a[jax.random.randint(choice, (BATCH,), 0, len(a))] for a in data]

        def evaluate(params):
            objective, figures = task.figures(params, own, *rows)
            return objective, figures - limits

        return trainer.update(evaluate, carry), None

    return jax.lax.scan(step, carry, (keys, limits))[0]


def step_keys(key) -> jax.Array:
    return jax.random.split(jax.random.fold_in(key, 2), STEPS)


def trained(method, task: Task, optimizer: str, setting, key):
    """The last parameters. A setting is a learning rate, and then the method's tuning."""
    tx = OPTIMIZERS[optimizer][0](optax.cosine_decay_schedule(setting[0], STEPS))
    trainer, limits = method(task, tx, setting[1:]), np.tile(task.limits, (STEPS, 1))
    return stepped(task, trainer, trainer.init(task.first(key)), step_keys(key), limits)[0]


def over_seeds(method, task: Task, optimizer: str):
    """From a setting and keys to their outcomes."""

    def run(setting, key) -> Outcome:
        params = trained(method, task, optimizer, setting, key)
        objective, figures = task.figures(params, key, *map(jnp.asarray, task.data))
        return Outcome(objective, task.violation(figures))

    compiled = jax.jit(jax.vmap(run, (None, 0)))
    return lambda setting, keys=KEYS: jax.tree.map(np.asarray, compiled(np.float32(setting), keys))


def least_within(outcomes: list[Outcome], allowed: float) -> int:
    """The lowest of those that are violated by at most `allowed`; or else the least violated."""
    objectives, violations = np.transpose([outcome.means() for outcome in outcomes])
    return int(
        np.argmin(np.where(violations <= max(allowed, violations.min()), objectives, np.inf))
    )


def tuned_rate(run, optimizer: str, tunings=((),)) -> float:
    """The rate of the trial that does best on two seeds."""
    rates = OPTIMIZERS[optimizer][1]
    if len(rates) == 1:
        return rates[0]
    trials = [(rate, *tuning) for rate in rates for tuning in tunings]
    return trials[least_within([run(trial, KEYS[:2]) for trial in trials], ROUGHLY_MET)][0]


def kept(folder: Path | None, name: str, compute: Callable[[], Any]) -> Any:
    """`compute()`, which runs only once for a folder and a name."""
    if folder is None:
        return compute()
    path = folder / f"{name}.pickle"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def tuned_peers(
    name: str, task: Task, optimizer: str, folder: Path | None
) -> tuple[float, list[Outcome]]:
    """The peer's best rate, and every tuning's outcome at that rate."""

    def compute():
        run = over_seeds(lagrangian, task, optimizer)
        rate = tuned_rate(run, optimizer, TUNINGS)
        return rate, [tuple(run((rate, *tuning))) for tuning in TUNINGS]

    rate, outcomes = kept(folder, f"{name}-{optimizer}", compute)
    return rate, list(map(Outcome._make, outcomes))


def compared(name: str, task: Task, optimizer: str, folder: Path | None) -> tuple[float, list[str]]:
    """Our objective's excess over the peer's, and a row of the table."""
    peers_rate, peers = tuned_peers(name, task, optimizer, folder)
    run = over_seeds(ours, task, optimizer)
    own = run([tuned_rate(run, optimizer)])
    (objective, violation), lost = own.means(), run([peers_rate]).lost().sum()
    if own.lost().any():
        return np.inf, [name, optimizer, f"{own.lost().sum()} seeds lost", "", "", "", lost]
    peer = peers[least_within(peers, max(violation, 0.01))]
    excess = (objective - peer.means()[0]) / abs(peer.means()[0])
    violations = (
        f"{100 * o.means()[1]:.1f} ± {100 * o.violation_error():.1f}" for o in (own, peer)
    )
    return excess, [name, optimizer, f"{objective:.4g}", f"{excess:+.1%}", *violations, lost]


def main() -> None:
    known = tasks.DEVELOPMENT | tasks.HELD_OUT
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=known, default=list(tasks.DEVELOPMENT))
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--peers", type=Path, help="a folder that keeps the peer's runs for reuse")
    options, excesses = parser.parse_args(), []

    def rows():
        for name in options.names:
            task = known[name]()
            for optimizer in options.optimizers:
                excess, row = compared(name, task, optimizer, options.peers)
                excesses.append(excess)
                yield row

    header = ["task", "optimiser", "objective", "above the peer's", "violation, % of the limit"]
    harness.print_table([*header, "the peer's", "seeds lost at the peer's rate"], rows())
    print(f"The median objective is {np.median(excesses):+.1%} above the peer's.")


if __name__ == "__main__":
    main()
