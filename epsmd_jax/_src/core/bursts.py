"""Cheap steps, a burst at a time: their samples are drawn together, and checks are put off."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.state import State, after_step
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import batch_max

Sample = tree.PyTree
Step = Callable[[Any, Array, Sample], tuple[Any, Array]]

_LONGEST_BURST = 256
_NUMBERS_IN_A_BURST = 2**14
_LARGEST_PAIRED = 256


class Burst(NamedTuple):
    samples: Sample
    used: Array


@dataclasses.dataclass(frozen=True)
class Steps:
    """A method, as plain functions. All but `draw` take and return the method's own state.

    Attributes:
        draw: The sample of the step with a given number.
        step: From a state, the step's number and its sample, to the next state and a verdict.
        unchecked_step: `step` without its checks. In place of a verdict it gives a number that is
            not finite if one of them would fail, unless the state itself keeps a NaN or infinity.
            It pays where a step costs about as much as its checks.
        settle: Bookkeeping before a step. It changes nothing if repeated, so need not be frozen.
    """

    draw: Callable[[State, Array], Sample]
    step: Step
    unchecked_step: Step | None = None
    settle: Callable[[Any], Any] = lambda inner: inner

    def take(self, state: State, sample: Sample, allowed: Array) -> State:
        state = state._replace(_inner=self.settle(state._inner))
        return after_step(state, *self.step(state._inner, state.steps, sample), allowed)

    def _size(self, state: State) -> int:
        numbers = tree.size(jax.eval_shape(self.draw, state, state.steps))
        return max(1, min(_LONGEST_BURST, _NUMBERS_IN_A_BURST // max(numbers, 1)))

    def used_up(self, state: State) -> Burst:
        size = self._size(state)
        return Burst(tree.zeros_of(lambda: self._draw_burst(state, size).samples), jnp.int32(size))

    def advance(self, state: State, burst: Burst, remaining: Array) -> tuple[State, Burst]:
        size = self._size(state)
        burst = jax.lax.cond(
            burst.used < size, lambda: burst, lambda: self._draw_burst(state, size)
        )
        wanted = jnp.minimum(remaining, size - burst.used)
        length = batch_max(wanted)
        ended = self._use_burst(state, burst, wanted, length)
        # A member that waited for the others is out of step with its samples.
        waited = batch_max((wanted < length) & (ended._verdict == Status.RUNNING))
        return ended, burst._replace(used=jnp.where(waited, size, burst.used + length))

    def _draw_burst(self, state: State, size: int) -> Burst:
        steps = state.steps + jnp.arange(size, dtype=jnp.int32)
        draw = functools.partial(self.draw, state)
        # Under `vmap`, other kinds of key draw from the first key alone.
        samples = (
            jax.vmap(draw)(steps) if "threefry" in state._key_impl else jax.lax.map(draw, steps)
        )
        return Burst(samples, jnp.int32(0))

    def _use_burst(self, state: State, burst: Burst, wanted: Array, length: Array) -> State:
        def sample(index: Array) -> Sample:
            return tree.row(burst.samples, burst.used + index)

        def check_from(first: Array | int, state: State) -> State:
            return jax.lax.fori_loop(
                first, length, lambda i, s: self.take(s, sample(i), i < wanted), state
            )

        if (unchecked_step := self.unchecked_step) is None:
            return check_from(0, state)
        # Two steps a turn halve the cost of the loop itself, which only a small step notices.
        stride = 2 if tree.size(state.x) <= _LARGEST_PAIRED else 1

        def unchecked_turn(turn: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            inner, alarms = carry
            for index in (turn * stride + offset for offset in range(stride)):
                inner, alarm = unchecked_step(inner, state.steps + index, sample(index))
                alarms += alarm
            return inner, alarms

        # Run the burst unchecked, and again with checks only if something went wrong in it.
        covered = length // stride * stride
        start = state._inner, jnp.zeros((), tree.dtype(state.x))
        inner, alarms = jax.lax.fori_loop(0, length // stride, unchecked_turn, start)
        again = batch_max((wanted > 0) & ((wanted < covered) | ~tree.all_finite((inner, alarms))))
        unchecked = state._replace(steps=state.steps + covered, _inner=inner)
        return check_from(
            jnp.where(again, 0, covered), tree.where(again | (wanted == 0), state, unchecked)
        )
