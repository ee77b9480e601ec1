"""The state of a run, and its history."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.status import CULPRIT_UNIT, Status
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import Node


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State(Node):
    """Everything that the next step needs, as a pytree of plain arrays.

    Attributes:
        x: The current iterate. The answer of `solve` may be an average of iterates, restored.
        steps: The number of steps taken.
        status: A `Status` code; `RUNNING` while another step can be taken.
        penalty: The current p.
        model_state: The model's state, if `solve` was given one.
    """

    steps: Array
    _verdict: Array
    _inner: Any
    _key_data: Array
    _key_impl: str
    _escape_radius: Array

    @property
    def x(self) -> PyTree:
        return self._inner.x

    @property
    def status(self) -> Array:
        return self._verdict % CULPRIT_UNIT

    @property
    def penalty(self) -> Array:
        return self._inner.penalty

    @property
    def model_state(self) -> PyTree:
        return getattr(self._inner, "model_state", None)

    @property
    def _key(self) -> Array:
        return jax.random.wrap_key_data(self._key_data, impl=self._key_impl)

    def __repr__(self) -> str:
        return f"State(steps={self.steps}, status={self.status}, x={self.x})"


class History(NamedTuple):
    """Traces of the iterates, one entry a record. After a run ends its last record repeats.

    Attributes:
        step: The number of steps taken at each record.
        objective: The objective there; for a sampled one, on a single sample.
        violation: The largest violation there, likewise.
        penalty: p.
        x: The iterates if `save_iterates` was set, and otherwise `None`.
    """

    step: Array
    objective: Array
    violation: Array
    penalty: Array
    x: PyTree = None


def first_state(inner: Any, key: Array, verdict: Array | int = Status.RUNNING) -> State:
    """Around a method's own state, which has the attributes `x` and `penalty`."""
    far = 1e20 if tree.eps(inner.x) < 1e-10 else 1e10
    radius = far * jnp.maximum(tree.max_abs(inner.x), 1)
    impl = str(jax.random.key_impl(key))
    return State(jnp.int32(0), jnp.int32(verdict), inner, jax.random.key_data(key), impl, radius)


def after_step(state: State, inner: Any, verdict: Array, allowed: Array | None = None) -> State:
    """Given `allowed`, any but a running member of a batch stays frozen."""
    stepped = state._replace(steps=state.steps + 1, _verdict=verdict, _inner=inner)
    if allowed is None:
        return stepped
    return tree.where(allowed & (state._verdict == Status.RUNNING), stepped, state)


def check_escape(state: State) -> State:
    escaped = (tree.max_abs(state.x) > state._escape_radius) & (state.steps > 0)
    return state._replace(_verdict=jnp.where(escaped, jnp.int32(Status.DIVERGING), state._verdict))


def is_short(state: State, mark: Array) -> Array:
    """Whether the run has yet to reach step number `mark`, and can."""
    return (state._verdict == Status.RUNNING) & (state.steps < mark)
