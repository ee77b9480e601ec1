"""A whole run with caps against plain Adam's, each in a fresh process."""

import functools
import itertools

import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax

import epsmd_jax as ep
from bench import harness
from bench.problems import convolutional as digits
from bench.problems.constrained_training import group_means

DUAL_RATES = (0.0001, 0.001, 0.01, 0.1)


def loader(data):
    rows = grain.MapDataset.source(list(zip(*data, strict=True))).shuffle(seed=0)
    return rows.batch(digits.BATCH).to_iter_dataset(grain.ReadOptions(num_threads=0))


@jax.jit
def adam_step(carry, batch):
    weights, statistics, moments = carry
    slope, statistics = jax.grad(digits.loss, has_aux=True)(weights, statistics, *batch)
    updates, moments = digits.ADAM.update(slope, moments)
    return optax.apply_updates(weights, updates), statistics, moments


def adam(source: str, data):
    """A loop in Python, since XLA's convolutions are far slower inside a `scan`."""
    start = digits.WEIGHTS, digits.STATISTICS, digits.ADAM.init(digits.WEIGHTS)
    choices = np.random.default_rng(0).integers(digits.ROWS, size=(digits.STEPS, digits.BATCH))
    batches = (
        [tuple(a[rows] for a in data) for rows in choices] if source == "arrays" else loader(data)
    )

    def run():
        carry, endless = start, itertools.chain.from_iterable(itertools.repeat(batches))
        for batch in itertools.islice(endless, digits.STEPS):
            carry = adam_step(carry, batch)
        return carry[:2]

    return run


@functools.partial(jax.jit, static_argnums=3)
def lagrangian_step(carry, batch, rate, training):
    """With proportional and integral terms, as in `bench.multipliers`."""
    weights, statistics, moments, integral, mean = carry

    def total(weights):
        loss, following = digits.loss(weights, statistics, *batch)
        losses = digits.losses(weights, statistics, *batch, training)
        values = group_means(losses, jax.nn.one_hot(batch[1], 10, dtype=losses.dtype)) - digits.CAP
        values = jnp.nan_to_num(values)
        return loss + jnp.maximum(integral + 10 * rate * mean, 0) @ values, (following, values)

    slope, (following, values) = jax.grad(total, has_aux=True)(weights)
    updates, moments = digits.ADAM.update(slope, moments)
    duals = jnp.maximum(integral + rate * values, 0), 0.8 * mean + 0.2 * values
    return optax.apply_updates(weights, updates), following, moments, *duals


def lagrangian(rate: float, data, training: bool):
    zeros, random = jnp.zeros(10, jnp.float32), np.random.default_rng(0)
    carry = digits.WEIGHTS, digits.STATISTICS, digits.ADAM.init(digits.WEIGHTS), zeros, zeros
    for rows in random.integers(digits.ROWS, size=(digits.STEPS, digits.BATCH)):
        carry = lagrangian_step(carry, tuple(a[rows] for a in data), rate, training)
    return carry[:2]


def quality(trained, data) -> str:
    loss, worst = digits.loss(*trained, *data)[0], digits.excess(*trained, *data).max()
    return f"loss {loss:.4f}; excess {worst:.0e}"


def restored(trained, data):
    """Feasible in evaluation mode."""
    weights, statistics = trained
    problem = ep.Problem(lambda *_: 0.0, ineq=digits.excess)
    return ep.restore(problem, weights, args=(statistics, *data)).x, statistics


def ours(source: str, data):
    options = {
        "args": data if source == "arrays" else ep.Stream(loader(data)),
        "model_state": digits.STATISTICS,
        "method": ep.ProxLinear(optimizer=digits.ADAM),
        "key": jax.random.key(0),
        "max_steps": digits.STEPS,
    }

    def run():
        result = ep.solve(digits.PROBLEM, digits.WEIGHTS, **options)
        return result.x, result.model_state

    return run


def measure(solver, source: str) -> tuple[harness.Timing, str]:
    data = digits.load()
    (timing,) = harness.timed_together(solver(source, data), repeats=2)
    first = harness.duration(timing.seconds + timing.compile_seconds)
    return timing._replace(output=None), f"first call {first}; {quality(timing.output, data)}"


def rows() -> list:
    found = []
    for source in ("arrays", "Grain"):
        entries = {
            name: harness.in_fresh_process(measure, solver, source, limit=600)
            for name, solver in (("ours", ours), ("unconstrained Adam", adam))
        }
        found += harness.comparison(source, entries)
    data = digits.load()
    for mode, training in (("training", True), ("evaluation", False)):
        for rate in DUAL_RATES:
            fit, name = lagrangian(rate, data, training), f"Lagrangian, dual rate {rate}"
            both = f"{quality(fit, data)}; restored: {quality(restored(fit, data), data)}"
            found.append([f"caps in {mode} mode", name, "", "", "", both])
    return found
