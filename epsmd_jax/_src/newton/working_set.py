"""The default method under `PerRow`: it solves on a few rows, and exchanges them for violated ones.

At a solution only about as many rows bind as there are variables, so a small set can hold them all
(constraint generation; Kelley, 1960). Only an exchange looks at all the rows.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.status import Status, first_of
from epsmd_jax._src.linear.kkt_solver import KKTSolver
from epsmd_jax._src.newton.approximation.sample_average import Approximation
from epsmd_jax._src.newton.state import RefinementState
from epsmd_jax._src.newton.stepper import NewtonStepper
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.sampling.rows import Table, on_subset, worst_rows
from epsmd_jax._src.sampling.schedule import Source
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.tolerances import Tolerances

_ROWS_FOR_EACH_VARIABLE, _FEWEST_ROWS = 8, 256
# A subset may leave the problem unbounded, so a point that runs off is checked early.
_RUNAWAY = 1e3


class WorkingSetState(NamedTuple):
    inner: RefinementState
    rows: Array
    reach: Array  # The size of x at the last exchange.

    @property
    def x(self) -> PyTree:
        return self.inner.x

    @property
    def penalty(self) -> Array:
        return self.inner.penalty

    def portable(self) -> dict[str, PyTree]:
        return self.inner.portable() | {"rows": self.rows}

    def rebuilt(self, parts: dict[str, PyTree]) -> Self:
        return self._replace(inner=self.inner.rebuilt(parts), rows=parts["rows"])


@dataclasses.dataclass(frozen=True)
class WorkingSetStepper:
    """A `NewtonStepper` on whichever rows the state holds."""

    model: Model
    tolerances: Tolerances
    method: Any

    @functools.cached_property
    def _count(self) -> int:
        wanted = _ROWS_FOR_EACH_VARIABLE * tree.size(self.model.example) + _FEWEST_ROWS
        return min(
            max(wanted, *(oracle.size for oracle in self.model.per_row.values())),
            self.model.num_rows,
        )

    def _on(self, rows: Array | None) -> NewtonStepper:
        return NewtonStepper(on_subset(self.model, rows), self.tolerances, self.method)

    def init(self, x: PyTree) -> WorkingSetState:
        rows = jnp.arange(self._count, dtype=jnp.int32) * (self.model.num_rows // self._count)
        return WorkingSetState(self._on(rows).init(x), rows, tree.max_abs(x))

    def resumed(self, state: WorkingSetState, afresh: Array, key: Array) -> WorkingSetState:
        return state._replace(inner=self._on(state.rows).resumed(state.inner, afresh, key))

    def warmed(
        self, state: WorkingSetState, earlier: WorkingSetState, key: Array
    ) -> WorkingSetState:
        inner = self._on(earlier.rows).warmed(state.inner, earlier.inner, key)
        return state._replace(inner=inner, rows=earlier.rows)

    def source(self, state: WorkingSetState, key: Array, store: bool) -> Source:
        return self._on(state.rows).source(state.inner, key, store)

    def approximation(
        self, state: WorkingSetState, source: Source, widen: bool
    ) -> tuple[Approximation, KKTSolver | None]:
        return self._on(None).problems.at(state.inner, source), None

    def central_path(self, state: WorkingSetState, source: Source) -> None:
        return None

    def step(
        self, state: WorkingSetState, count: Array, source: Source
    ) -> tuple[WorkingSetState, Any]:
        inner, event = self._on(state.rows).step(state.inner, count, source)
        return state._replace(inner=inner), event

    def transition(
        self, state: WorkingSetState, event: Any, source: Source
    ) -> tuple[WorkingSetState, Array, Source]:
        """The exchange of rows is the last continuation."""
        stepper, table = self._on(state.rows), Table(self.model)
        inner, verdict = stepper.answer(state.inner, event, source)
        state, point_info = state._replace(inner=inner), inner.point_info
        ending = (verdict == Status.CONVERGED) | (verdict == Status.STALLED)
        runaway = tree.max_abs(state.x) > _RUNAWAY * jnp.maximum(state.reach, 1)

        def exchange() -> tuple[Array, Array]:
            shaped = stepper.model.layout
            tolerance = jnp.max(
                table.of(shaped, point_info.feasibility_tolerance), axis=0, keepdims=True
            )
            values = table.on(state.x, {})
            beyond = table.severity(values / tree.nonzero(tolerance)).at[state.rows].set(0) > 1
            weights = jnp.max(jnp.abs(table.of(shaped, point_info.multipliers)), axis=1)
            binding = (weights > 0) & (weights >= jnp.median(weights))
            priority = (
                table.severity(values).at[state.rows].max(jnp.where(binding, jnp.inf, -jnp.inf))
            )
            return worst_rows(priority, self._count), jnp.any(beyond)

        rows, violated = when_any(ending | runaway, exchange, (state.rows, jnp.asarray(False)))
        state = state._replace(
            reach=jnp.where(ending | runaway, tree.max_abs(state.x), state.reach)
        )
        exchanged = state._replace(inner=stepper.init(state.x), rows=rows)
        state = tree.where(violated, exchanged, state)
        verdict = first_of((~violated, verdict))
        return state, verdict, stepper.problems.redrawn(state.inner, source)

    def finish(self, state: WorkingSetState, source: Source) -> Candidate:
        stepper, table = self._on(state.rows), Table(self.model)
        found, shaped = stepper.finish(state.inner, source), stepper.model.layout
        point, shown = found.point, found.optimality
        values = table.on(point.x, {})
        multipliers = jnp.zeros_like(values).at[state.rows].set(table.of(shaped, found.multipliers))
        # Other points were measured on the working set alone.
        return found._replace(
            point=point._replace(
                constraints=table.merged(values, shaped, point.constraints),
                tolerance=table.tolerances(shaped, point.tolerance),
            ),
            multipliers=table.merged(multipliers, shaped, found.multipliers),
            optimality=shown and shown._replace(evaluate=None),
            draws=jnp.maximum(found.draws, self.model.num_rows),
            incumbent=None,
        )
