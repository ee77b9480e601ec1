"""Derivatives through a run's own steps.

Reverse mode needs loops of fixed length. So the derivative is that of the same blocks, with each
padded to one number of steps, and recomputed on the way back. No other call pays for that.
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

from epsmd_jax._src.core.state import State
from epsmd_jax._src.run.driver import Machine, Plan
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.sampling.population import Population
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import hoist_constants
from epsmd_jax._src.support.tangents import with_tangent
from epsmd_jax._src.support.tree import PyTree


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


def with_derivatives(
    machine: Machine, run: Callable[[], Result], plan: Plan, lengths: Lengths, *start: Any
) -> Result:
    """`run()`, whose point, objective, violation, penalty, history and state have derivatives."""
    pure_run, run_inputs = hoist_constants(run)
    result = pure_run(jax.lax.stop_gradient(run_inputs))
    replay, inputs = hoist_constants(lambda: _replay(machine, plan, lengths, *start))
    names = "x", "objective", "violation", "penalty", "history", "state"
    found = tuple(getattr(result, name) for name in names)
    found = with_tangent(functools.partial(_tangent, replay), found, inputs)
    return result._replace(**dict(zip(names, found, strict=True)))


def _replay(
    machine: Machine, plan: Plan, lengths: Lengths, x0: PyTree, key: Array | None, given: Any
) -> tuple[Any, ...]:
    def advance(carry: Any, mark: Array) -> Any:
        def step(state: State, _: None) -> tuple[State, None]:
            stepped = machine.step(state, machine.draw(state, state.steps), state.steps < mark)
            return machine.check_escape(stepped), None

        return carry._replace(state=jax.lax.scan(step, carry.state, length=lengths.steps)[0])

    model, recorded = machine.model, jnp.asarray(plan.marks)
    between = lengths.steps * jnp.arange(1, lengths.blocks + 1, dtype=jnp.int32)
    marks = jnp.sort(jnp.concatenate([recorded, jnp.minimum(between, recorded[-1])]))
    start = machine.first_carry(machine.begin(x0, key, given, recorded[-1]), plan, None, None)
    end, history = jax.lax.scan(
        jax.checkpoint(functools.partial(machine.block, advance)), start, marks
    )
    history = jax.tree.map(lambda rows: rows[jnp.searchsorted(marks, recorded)], history)

    state, source = end.state, machine.source(end.state)
    x = machine.stepper.answer(state._inner, source)
    population = Population(model, source, machine.setup.tolerances.num_samples)
    violation = tree.max_abs(model.layout.clip(population.constraints(x)))
    return x, population.objective(x), violation, state.penalty, history, state


def _tangent(replay: Callable[..., PyTree], found: PyTree, inputs: Any, changes: Any) -> PyTree:
    slopes = jax.jvp(replay, (inputs,), (changes,))[1]
    return jax.tree.unflatten(jax.tree.structure(found), jax.tree.leaves(slopes))
