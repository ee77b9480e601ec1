"""The tasks on real data, under each optimiser, rate and event of `bench.settling`.

python -m bench.events [--names NAME ...] [--optimizers NAME ...] [--peers FOLDER]

The peer is that of `bench.multipliers`, tuned again for each task, optimiser and rate. One task
under one optimiser takes a minute or two, most of it for that tuning.
"""

import argparse
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench import harness, multipliers
from bench.multipliers import ROUGHLY_MET, TUNINGS, Outcome, Trainer, ours
from bench.problems.constrained_training import DEVELOPMENT, STEPS, Task
from bench.problems.settling import EVENTS, OPTIMIZERS, Timeline
from bench.settling import ALLOWED_STEPS

TIMELINE = Timeline(STEPS, 600, 300)
KEY = multipliers.KEYS[0]
RECORD_EVERY, WINDOW = 50, 5  # A figure is the mean of `WINDOW` records, each on all the data.
NEAR = 0.1  # How far an objective may be above the best of the undisturbed peers.
PASSES = "met in time", "met at the end", "met and near"
FAR_START, PEERS_CLIP = 5, 30  # Over the usual first weights; over the limit.


class Scenarios(NamedTuple):
    """By event. Each has batches of its own, so that one unlucky draw does not decide them all."""

    start: Any
    keys: jax.Array
    limits: np.ndarray
    over: np.ndarray


class Runs(NamedTuple):
    """The last axes are the rate (decaying, then constant) and the event.

    Attributes:
        soon: The violation from `ALLOWED_STEPS` after the event.
        is_reported: Whether the last report has a limit as unmet. The peer has no report.
    """

    objective: np.ndarray
    violation: np.ndarray
    soon: np.ndarray
    is_reported: np.ndarray

    def passes(self, reference: np.ndarray) -> np.ndarray:
        """Each of `PASSES`, along a new last axis."""
        is_met = self.violation <= ROUGHLY_MET
        is_near = self.objective <= reference + NEAR * np.abs(reference)
        return np.stack([self.soon <= ROUGHLY_MET, is_met, is_met & is_near], axis=-1)


def _stacked(trees: list):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def scenarios(task: Task) -> Scenarios:
    first = task.first(KEY)
    fitted = multipliers.trained(multipliers.lagrangian, task, "Adam", (0.01, 0, 0), KEY)
    odd = {"far start": jax.tree.map(lambda leaf: FAR_START * leaf, first), "at rest": fitted}
    starts = _stacked([odd.get(event, first) for event in EVENTS])
    slack = np.where(task.is_eq, task.figures(fitted, KEY, *task.data)[1], 100 * task.limits)
    limits = [TIMELINE.limits(event, task.limits, slack, -task.limits) for event in EVENTS]
    keys = jax.vmap(multipliers.step_keys)(jax.random.split(KEY, len(EVENTS)))
    return Scenarios(starts, keys, np.array(limits), TIMELINE.over())


def clipping_lagrangian(task: Task, tx, tuning) -> Trainer:
    """The clip guards it against a spike."""
    trainer, most = multipliers.lagrangian(task, tx, tuning), PEERS_CLIP * np.abs(task.limits)

    def clipped(evaluate, params):
        objective, values = evaluate(params)
        return objective, values + jax.lax.stop_gradient(jnp.clip(values, -most, most) - values)

    def update(evaluate, carry):
        return trainer.update(functools.partial(clipped, evaluate), carry)

    return trainer._replace(update=update)


def _run(method, task: Task, optimizer: str, setting, decays, event: Scenarios) -> Runs:
    tx = OPTIMIZERS[optimizer]._replace(rate=setting[0]).scheduled(decays, STEPS)
    trainer = method(task, tx, setting[1:])

    def record(carry, inputs):
        carry = multipliers.stepped(task, trainer, carry, *inputs)
        return carry, task.figures(carry[0], KEY, *map(jnp.asarray, task.data))

    blocks = [a.reshape(-1, RECORD_EVERY, *a.shape[1:]) for a in (event.keys, event.limits)]
    carry, (objectives, figures) = jax.lax.scan(record, trainer.init(event.start), blocks)
    due = (event.over + ALLOWED_STEPS) // RECORD_EVERY - 1
    soon = jax.lax.dynamic_slice_in_dim(figures, due, WINDOW)
    violations = (task.violation(window.mean(axis=0)) for window in (figures[-WINDOW:], soon))
    is_reported = method is ours and ep.constraint_report(carry[1]).unmet.any()
    return Runs(objectives[-WINDOW:].mean(), *violations, is_reported)


def over_events(method, task: Task, optimizer: str, events: Scenarios, settings) -> np.ndarray:
    """The fields of `Runs`, by setting."""
    by_event = jax.vmap(functools.partial(_run, method, task, optimizer), (None, None, 0))
    run = jax.jit(jax.vmap(by_event, (None, 0, None)))
    found = [run(np.float32(setting), np.array([True, False]), events) for setting in settings]
    return np.nan_to_num(np.swapaxes(found, 0, 1), nan=np.inf, posinf=np.inf)


def compared(name: str, task: Task, optimizer: str, events: Scenarios, folder: Path | None):
    """Our runs, the best peer's, and the reference objective at each rate."""
    rate = peers_rate = OPTIMIZERS[optimizer].rate
    if optimizer in ("SGD", "momentum"):  # Their rates depend on the task's units.
        rate = multipliers.tuned_rate(multipliers.over_seeds(ours, task, optimizer), optimizer)
        peers_rate = multipliers.tuned_peers(name, task, optimizer, folder)[0]
    own = over_events(ours, task, optimizer, events, [[rate]])[:, 0]

    settings = [(peers_rate, *tuning) for tuning in TUNINGS]
    tune = functools.partial(over_events, clipping_lagrangian, task, optimizer, events, settings)
    peers = multipliers.kept(folder, f"{name}-{optimizer}-events", tune)
    reference = np.zeros((2, 1))
    for kind, undisturbed in enumerate(peers[:2, ..., EVENTS.index("none")].T):
        outcomes = [Outcome(*pair[:, None]) for pair in undisturbed]
        reference[kind] = outcomes[multipliers.least_within(outcomes, ROUGHLY_MET)].objective
    # One tuning serves all the events.
    best = Runs(*peers).passes(reference).sum(axis=(2, 3)).argmax(axis=0)
    return Runs(*own), Runs(*peers[:, best, [0, 1]]), reference


def print_results(own: Runs, peer: Runs, reference: np.ndarray, names, optimizers) -> None:
    """The first two axes are the task and the optimiser."""

    def row(name: str, where) -> list:
        passes = np.array([runs.passes(reference)[where] for runs in (own, peer)])
        counts = passes.sum(axis=(1, 2, 4)).reshape(2, -1).T  # Over tasks, optimisers and events.
        return [name, own.soon[where].size // 2, *("{} ({})".format(*pair) for pair in counts)]

    rows = [row(name, np.s_[:, i : i + 1]) for i, name in enumerate(optimizers)]
    rows += [row(name, np.s_[i : i + 1]) for i, name in enumerate(names)]
    rows += [row(name, np.s_[:, :, :, i : i + 1]) for i, name in enumerate(EVENTS)]
    columns = [f"{kind}, {rate} rate" for rate in ("decaying", "constant") for kind in PASSES]
    header = ["ours (the peer)", "runs at each rate", *columns]
    harness.print_table(header, [*rows, row("all", ...)])

    lost, peers_lost = (Outcome(runs.objective, runs.violation).lost() for runs in (own, peer))
    print(f"Lost: {lost.sum()} ({peers_lost.sum()}); by us alone: {(lost > peers_lost).sum()}.")
    for least in (ROUGHLY_MET, 1):
        reported = own.is_reported[own.violation > least]
        print(f"Over by {least:.0%} or more: {reported.size}; reported: {reported.sum():.0f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=DEVELOPMENT, default=list(DEVELOPMENT))
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--peers", type=Path, help="a folder that keeps the peer's runs for reuse")
    options, found = parser.parse_args(), []
    for name in options.names:
        task = DEVELOPMENT[name]()
        events = scenarios(task)
        pairs = [compared(name, task, o, events, options.peers) for o in options.optimizers]
        found.append(_stacked(pairs))
    print_results(*_stacked(found), options.names, options.optimizers)


if __name__ == "__main__":
    main()
