"""The state of a run, and its history."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from epsmd_jax._src.core.status import CULPRIT_UNIT
from epsmd_jax._src.support.staging import Node
from epsmd_jax._src.support.tree import PyTree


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
