"""The answer of a run, and its printed report."""

import collections
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends.programs import program
from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.core.status import CULPRIT_UNIT, CULPRITS, Status
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.support import PyTree, Scalar
from epsmd_jax._src.support.staging import Node, is_traced
from epsmd_jax._src.verdict import causes
from epsmd_jax._src.verdict.judge import Candidate, Findings, judge, verdict_on

_MOST_NAMED = 5
_MOST_PRINTED = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Node):
    """The answer of `solve` or `restore`: a pytree that prints as a report, batched or not.

    Attributes:
        x: The answer, shaped like the start.
        objective: f at `x`.
        violation: The largest `|h|` or `max(g, 0)` at `x`, in the user's units.
        eq_multipliers: λ of the Lagrangian `f + λ·h + μ·g`, shaped like the output of `eq`.
        ineq_multipliers: μ ≥ 0, shaped like the output of `ineq`.
        stationarity: The largest entry of the Lagrangian's gradient that the domain lets through.
        suboptimality: An estimate of the objective left to gain near `x`, sampling error included.
            It is infinite with an optimiser, a sampled problem's own step size, or `Subgradient`.
        penalty: The final p.
        draws: How many different draws of an `Expectation`, or rows of a `Minibatch`, were used.
        steps: The number of steps taken, counted from the run's first.
        status: A `Status` code.
        success: Whether `x` is feasible and stationary within tolerance.
        feasible: Whether `x` is feasible within tolerance, stationary or not.
        estimated: Whether an `Expectation` makes some of these figures estimates.
        history: Traces of the run.
        state: Pass it as `solve(..., state=result.state)` to go on.
        model_state: The state that belongs with `x`, if one was given.
        violated: `(eq, ineq)`, shaped like the constraints: true where one is beyond its tolerance.
    """

    x: PyTree
    objective: Array
    violation: Array
    eq_multipliers: PyTree
    ineq_multipliers: PyTree
    stationarity: Array
    suboptimality: Array
    penalty: Array
    draws: Array
    steps: Array
    status: Array
    success: Array
    feasible: Array
    history: History | None
    state: State | None
    model_state: PyTree
    _culprit: Array
    _causes: causes.Causes
    _violated: Array  # Which constraints are beyond their tolerance.
    _layout: Layout
    _estimates: tuple[str, ...]
    _sampling: tuple[int, bool] = (0, False)  # `max_draws`, and whether there was a `confidence`.
    _remark: str = ""  # What stopped the run from outside.
    _if_feasible: str = ""  # The message, if the steps run out at a feasible point by design.

    _static = ("_layout", "_estimates", "_sampling", "_remark", "_if_feasible")

    @property
    def _verdict(self) -> Array:
        return self.status + CULPRIT_UNIT * self._culprit

    @property
    def estimated(self) -> bool:
        return bool(self._estimates)

    @property
    def violated(self) -> tuple[PyTree, PyTree]:
        unflatten = self._layout.unflatten
        for _ in range(jnp.ndim(self.status)):
            unflatten = jax.vmap(unflatten)
        return unflatten(self._violated)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, one line for each status in it."""
        codes = np.ravel(self.status)
        lines = []
        for code, count in collections.Counter(codes.tolist()).most_common():
            share = f"{count} of {codes.size}: " if np.ndim(self.status) else ""
            lines.append(share + self._explain(Status(code), codes == code))
        if self._remark:
            lines.append(self._remark)
        if self.estimated:
            names = ", ".join(f"`{name}`" for name in self._estimates)
            lines.append(f"The figures for {names} are estimates from samples.")
        return "\n".join(lines)

    def _explain(self, status: Status, members: np.ndarray) -> str:
        ran_out_feasible = status == Status.OUT_OF_STEPS and np.ravel(self.feasible)[members].all()
        if ran_out_feasible and self._if_feasible:
            return self._if_feasible
        sentences = [status.message]
        for culprit in np.unique(np.ravel(self._culprit)[members]):
            if culprit:
                sentences.append(f"{CULPRITS[culprit]} gave NaN or infinity.")
        if causes_found := self._causes.sentences(members):
            # The general advice would only mislead.
            sentences = [status.message.split(". ")[0].rstrip(".") + ".", *sentences[1:]]
            sentences += causes_found
        if status == Status.TOO_LITTLE_DATA and self._causes.shortage is not None:
            sentences.append(self._causes.what_would_do(members))
        violated = np.reshape(self._violated, (members.size, self._layout.size))[members]
        rows = np.flatnonzero(violated.any(axis=0))
        if rows.size:
            names = ", ".join(self._layout.name(row) for row in rows[:_MOST_NAMED])
            more = f" and {rows.size - _MOST_NAMED} more" if rows.size > _MOST_NAMED else ""
            worst = np.max(np.ravel(self.violation)[members])
            if status in (Status.OUT_OF_STEPS, Status.STALLED):
                sentences.append(f"The constraints are met to {worst:.1e}.")
            sentences.append(f"Violated: {names}{more}.")
        elif ran_out_feasible:
            sentences.append("The point is feasible.")
        left = np.max(np.ravel(self.suboptimality)[members])
        if status in (Status.OUT_OF_STEPS, Status.STALLED, Status.INTERRUPTED) and np.isfinite(
            left
        ):
            sentences.append(f"The objective may be about {left:.1e} from a local optimum.")
        return " ".join(sentences)

    def __repr__(self) -> str:
        names = ("objective", "violation", "stationarity", "penalty", "steps")
        figures = {name: getattr(self, name) for name in names}
        is_concrete = not is_traced(self) and isinstance(
            self.status, Array | np.ndarray | np.integer
        )
        if not is_concrete or not np.issubdtype(self.status.dtype, np.integer):
            return f"Result(x={self.x!r}, status={self.status!r}, ...)"
        restored = self.state is None  # `restore` examines feasibility alone.
        if np.any(self.draws):
            figures["draws"] = self.draws
        if restored:
            del figures["stationarity"], figures["penalty"]
        if np.ndim(self.status):
            rows = {name: _spread(value) for name, value in figures.items()}
        else:
            rows = {name: f"{float(value):.7g}" for name, value in figures.items()}
            for name in ("x",) if restored else ("x", "eq_multipliers", "ineq_multipliers"):
                if getattr(self, name) is not None:
                    rows[name] = _brief(getattr(self, name))
        return "\n".join([self.message, *(f"  {name:<17}{text}" for name, text in rows.items())])


def _spread(values: Any) -> str:
    low, middle, high = np.quantile(np.asarray(values), [0, 0.5, 1], method="nearest")
    return f"median {middle:.7g}, from {low:.7g} to {high:.7g}"


def _brief(value: PyTree) -> str:
    leaves = jax.tree.leaves(value)
    count = sum(map(np.size, leaves))
    if count > _MOST_PRINTED:
        return f"{count} numbers"
    return str(jax.tree.map(_Printed, value))


@dataclasses.dataclass(frozen=True)
class _Printed:
    """An array that shows as its bare numbers inside a container."""

    array: Any

    def __repr__(self) -> str:
        text = np.array2string(np.asarray(self.array), precision=6, suppress_small=True)
        return text.replace("\n", "")


def _on_all_rows(model: Model, candidate: Candidate, key: Array) -> Candidate:
    """The figures on the held-out rows too, where the model was fitted without them."""
    if model.num_rows == model.all_rows:
        return candidate
    whole, point = model.on_rows(None), candidate.point
    objective, values = whole.evaluate(point.x, whole.draw_expectations(key))
    point = point._replace(
        objective=point.objective if "objective" in model.expectations else objective,
        constraints=jnp.where(model.layout.is_eq, point.constraints, values),
    )
    return candidate._replace(point=point)


def _outcome(verdict: Array) -> dict[str, Any]:
    """The fields of a `Result` that tell the judge's verdict."""
    return {
        "status": verdict % CULPRIT_UNIT,
        "success": (verdict == Status.CONVERGED) | (verdict == Status.RESTORED),
        "_culprit": verdict // CULPRIT_UNIT,
    }


def judged(
    model: Model,
    candidate: Candidate,
    key: Array,
    ending: Array,
    otherwise: Array | int,
    asked: Scalar | None = None,
) -> Result:
    """With the judge's ruling, and as yet no steps or penalty."""
    ruling = judge(model, _on_all_rows(model, candidate, key), ending, otherwise, asked)
    layout, point = model.layout, ruling.point
    eq_multipliers, ineq_multipliers = layout.unflatten(candidate.multipliers)
    return Result(
        x=point.x,
        objective=point.objective,
        violation=point.violation(layout),
        eq_multipliers=eq_multipliers,
        ineq_multipliers=ineq_multipliers,
        stationarity=ruling.stationarity,
        suboptimality=ruling.suboptimality,
        penalty=jnp.full_like(point.objective, jnp.nan),
        draws=jnp.asarray(candidate.draws, jnp.int32),
        steps=jnp.int32(0),
        **_outcome(ruling.verdict),
        feasible=ruling.feasible,
        history=None,
        state=None,
        model_state=model.state,
        _causes=ruling.causes,
        _violated=point.violated(layout),
        _layout=layout,
        _estimates=tuple(model.expectations),
    )


def judged_again(
    result: Result, ending: Any, otherwise: int = Status.OUT_OF_STEPS, optimal: bool = False
) -> Result:
    """For figures that were measured apart from the run, as on a `Stream`."""
    found = Findings(result.feasible, np.bool_(optimal))
    return result._replace(**_ruled(found, np.int32(ending), np.int32(otherwise)))


@program(few_steps=True)
def _ruled(found: Findings, ending: Array, otherwise: Array) -> dict[str, Any]:
    return _outcome(verdict_on(found, ending, otherwise))
