"""Whether a chain settles, for each optimiser, small problem and event. It takes a few minutes.

python -m bench.settling [--sweep]

The peer is an augmented Lagrangian with fixed gains, tuned for each optimiser, rate and problem. It
shows what the optimiser allows. `--sweep` halves and doubles each of the rule's constants in turn.
"""

import argparse
import functools
import itertools
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import epsmd_jax as ep
from bench import harness
from bench.problems.settling import CASES, EVENTS, OPTIMIZERS, STEPS, TIMELINE, Case, scenario
from epsmd_jax._src.training import multipliers as rule

SETTLED, RECOVERED, ALLOWED_STEPS = 0.005, 0.05, 300
VALUE_NOISE, GRADIENT_NOISE = 0.3, 0.5
# The peer's penalty parameter over |f|/limit², and its integral time.
TUNINGS = list(itertools.product(2.0 ** np.arange(-1, 7), (40.0, 80.0)))
CONSTANTS = {n: v for n, v in vars(rule).items() if n.isupper() and isinstance(v, float)}
FACTORS = (0.5, 2)


class Scores(NamedTuple):
    """An error is the largest relative one, of the objective and the limits.

    Attributes:
        last: The worst error in the last 20 steps.
        recovery: The steps after the event until the error stays under `RECOVERED`.
    """

    last: np.ndarray
    recovery: np.ndarray

    def misses(self) -> np.ndarray:
        return (self.last > SETTLED).astype(int) + (self.recovery > ALLOWED_STEPS)


def ours(case: Case, _):
    """The link, and the term that it adds to the loss."""
    kind = "eq" if case.is_eq else "ineq"
    link = ep.add_exact_penalty(num_constraints=case.limits.size)
    return link, lambda state, values: ep.penalty_term(state, **{kind: values})


def lagrangian(case: Case, tuning):
    limits, floor = case.limits, -np.inf if case.is_eq else 0
    gain = tuning[0] * jnp.abs(case.objective(case.answer)) / limits**2

    def push(values):
        return gain * jnp.clip(values, -3 * np.abs(limits), 3 * np.abs(limits))

    def update(updates, multipliers, _, *, constraint_values):
        (values,) = constraint_values.values()
        return updates, jnp.maximum(multipliers + push(values) / tuning[1], floor)

    def term(state, values):
        return jax.lax.stop_gradient(jnp.maximum(state[0] + push(values), floor)) @ values

    return optax.GradientTransformationExtraArgs(lambda _: jnp.zeros(limits.size), update), term


def _errors(method, optimizer: str, case: Case, setting, noise, decays, start, limits):
    link, term = method(case, setting)
    tx, nominal = optax.chain(link, OPTIMIZERS[optimizer].scheduled(decays, STEPS)), case.limits

    def step(carry, inputs):
        (x, state), (limit, draw) = carry, inputs

        def total(x):
            values = case.figures(x) - limit + VALUE_NOISE * nominal * draw[x.size :]
            loss = case.objective(x) + GRADIENT_NOISE * draw[: x.size] @ x
            return loss + term(state, values), {"eq" if case.is_eq else "ineq": values}

        grads, values = jax.grad(total, has_aux=True)(x)
        updates, state = tx.update(grads, state, x, constraint_values=values)
        x = jnp.clip(x + updates, -case.bound, case.bound)
        ratios = jnp.append(
            case.figures(x) / nominal, case.objective(x) / case.objective(case.answer)
        )
        return (x, state), jnp.max(jnp.abs(ratios - 1))

    draws = noise * jax.random.normal(jax.random.key(0), (STEPS, start.size + nominal.size))
    with mock.patch.dict(vars(rule), setting if method is ours else {}):
        return jax.lax.scan(step, (start, tx.init(start)), (limits, draws))[1]


def scored(method, settings: list, noise: float = 0) -> Scores:
    """By setting, optimiser, problem, rate (decaying, then constant) and event."""

    def pair(optimizer: str, case: Case) -> Scores:
        starts, limits = map(np.array, zip(*(scenario(case, e) for e in EVENTS), strict=True))
        by_event = jax.vmap(
            functools.partial(_errors, method, optimizer, case), (None,) * 3 + (0, 0)
        )
        run = jax.jit(jax.vmap(by_event, (None, None, 0, None, None)))
        errors = [
            run(setting, noise, np.array([True, False]), starts, limits) for setting in settings
        ]
        errors = np.nan_to_num(errors, nan=np.inf)
        last_off = np.max(np.arange(1, STEPS + 1) * (errors > RECOVERED), axis=-1)
        return Scores(errors[..., -20:].max(axis=-1), last_off - TIMELINE.over())

    cases = [make() for make in CASES.values()]
    found = [[pair(optimizer, case) for case in cases] for optimizer in OPTIMIZERS]
    return Scores(*np.moveaxis(found, (2, 3), (0, 1)))


def best_tuned(scores: Scores) -> Scores:
    """One tuning serves all the events."""
    best = scores.misses().sum(axis=-1, keepdims=True).argmin(axis=0, keepdims=True)
    return Scores(*(np.take_along_axis(part, best, 0) for part in scores))


def counts(scores: Scores, where=...) -> list[int]:
    last, recovery = (part[where] for part in scores)
    decaying, constant = ((last[..., rate, :] <= SETTLED).sum() for rate in (0, 1))
    return [decaying, constant, (recovery <= ALLOWED_STEPS).sum()]


COLUMNS = ["settled, decaying rate", "settled, constant rate", "recovered in time"]


def compare() -> None:
    both = scored(ours, [{}]), best_tuned(scored(lagrangian, TUNINGS))
    noisy = scored(ours, [{}], noise=1).last[0, :, :, 0]

    def row(name: str, where, errors: np.ndarray) -> list:
        pairs = zip(*(counts(scores, where) for scores in both), strict=True)
        return [
            name,
            errors.size,
            *("{} ({})".format(*p) for p in pairs),
            f"{np.median(errors):.1%}",
        ]

    rows = [row(name, np.s_[:, i], noisy[i]) for i, name in enumerate(OPTIMIZERS)]
    rows += [row(name, np.s_[:, :, i], noisy[:, i]) for i, name in enumerate(CASES)]
    rows += [row(name, np.s_[..., i : i + 1], noisy[..., i]) for i, name in enumerate(EVENTS)]
    header = ["ours (the peer)", "runs at each rate", *COLUMNS, "median error under noise"]
    harness.print_table(header, [*rows, row("all", ..., noisy)])


def sweep() -> None:
    changes = list(itertools.product(CONSTANTS, FACTORS))
    scores = scored(ours, [CONSTANTS] + [CONSTANTS | {n: f * CONSTANTS[n]} for n, f in changes])
    names = ["none", *(f"`{name}` × {factor}" for name, factor in changes)]
    harness.print_table(
        ["change", *COLUMNS], ([n, *counts(scores, i)] for i, n in enumerate(names))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweep", action="store_true")
    sweep() if parser.parse_args().sweep else compare()
