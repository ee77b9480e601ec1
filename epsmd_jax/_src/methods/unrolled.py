"""Derivatives through a run's own steps.

Reverse mode needs loops of fixed length. So the derivative is that of the same steps in blocks of
one length, each recomputed on the way back. No other call pays for that.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.core.scan import Record
from epsmd_jax._src.core.state import History, State, check_escape
from epsmd_jax._src.run.driver import Plan
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.run.scan_driver import ScanDriver, final_key
from epsmd_jax._src.sampling.population import Population
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import hoist_constants
from epsmd_jax._src.support.tangents import detached, with_tangent


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lengths:
    """So many `blocks` of so many `steps` cover the budget. Both are powers of two, so that most
    changes of `max_steps` need no new program."""

    steps: int
    blocks: int

    @classmethod
    def of(cls, plan: Plan) -> Self:
        def power(count: float) -> int:
            return 1 << (max(math.ceil(count), 1) - 1).bit_length()

        budget = int(plan.marks[-1])
        steps = power(min(budget**0.5, np.diff(plan.marks).max(initial=1)))
        return cls(steps, power(budget / steps))


def solve(
    driver: ScanDriver,
    answer: Callable[[Any, Array], PyTree],
    x0: PyTree,
    key: Any,
    state: Any,
    plan: Plan,
) -> Result:
    """A result whose point, objective, violation, penalty, history and state have derivatives.

    `answer` gives the point that the stepper's `finish` examines.
    """
    result, _ = detached(lambda: driver.solve(x0, key, state, plan))
    replay, inputs = hoist_constants(
        lambda: _replay(driver, answer, driver.begin(x0, key, state, plan.marks[-1]), plan)
    )
    names = "x", "objective", "violation", "penalty", "history", "state"
    found = tuple(getattr(result, name) for name in names)
    found = with_tangent(functools.partial(_tangent, replay), found, inputs)
    return result._replace(**dict(zip(names, found, strict=True)))


def _replay(
    driver: ScanDriver, answer: Callable[[Any, Array], PyTree], start: State, plan: Plan
) -> tuple[Any, ...]:
    @jax.checkpoint
    def to_mark(carry: tuple[State, Record], mark: Array) -> tuple[Any, History]:
        def step(state: State, _: None) -> tuple[State, None]:
            stepped = driver.steps.take(state, driver.draw(state, state.steps), state.steps < mark)
            return check_escape(stepped), None

        state, _ = jax.lax.scan(step, carry[0], length=lengths.steps)
        record = carry[1].updated(driver.record, state)
        return (state, record), record.entry

    model, recorded, lengths = driver.model, jnp.asarray(plan.marks), plan.lengths
    between = lengths.steps * jnp.arange(1, lengths.blocks + 1, dtype=jnp.int32)
    marks = jnp.sort(jnp.concatenate([recorded, jnp.minimum(between, recorded[-1])]))
    first = start, Record.blank(start, plan.save_iterates)
    (state, _), history = jax.lax.scan(to_mark, first, marks)
    history = jax.tree.map(lambda rows: rows[jnp.searchsorted(marks, recorded)], history)

    x = answer(state._inner, key := final_key(state))
    population = Population(model, key, driver.setup.tolerances.num_samples)
    violation = tree.max_abs(model.layout.clip(population.constraints(x)))
    return x, population.objective(x), violation, state.penalty, history, state


def _tangent(replay: Callable[..., PyTree], found: PyTree, inputs: Any, changes: Any) -> PyTree:
    slopes = jax.jvp(replay, (inputs,), (changes,))[1]
    return jax.tree.unflatten(jax.tree.structure(found), jax.tree.leaves(slopes))
