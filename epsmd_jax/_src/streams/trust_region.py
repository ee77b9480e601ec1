"""The default method on a `Stream`: it solves the corrected problem after each pass.

A pass accepts or refuses the step, as in a trust-region method, and the regularisation follows.
"""

import jax.numpy as jnp
import numpy as np

from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.long_runs import chunks
from epsmd_jax._src.run.derivatives import answer_of
from epsmd_jax._src.run.driver import Plan, Setup
from epsmd_jax._src.run.result import Result, judged_again
from epsmd_jax._src.streams.corrected import Curvature
from epsmd_jax._src.streams.passes import Passes
from epsmd_jax._src.support import tree

_MOST_CURVED_VARIABLES = 1024
# Levels of regularisation, as in `Curvature.missing`. Below zero no curvature is measured.
_UNMEASURED, _CONVEX, _HIGHEST = -1, 1, 6
_SLOW = 0.25  # Of the last pass's gain.


class TrustRegion:
    """`base` is the best point that a pass has measured. `setup` has the corrected problem."""

    def __init__(self, passes: Passes, setup: Setup, plan: Plan, run: chunks.Run) -> None:
        self.passes, self.setup, self.plan, self.run, x = passes, setup, plan, run, run.state.x
        self.can_curve = not passes.dataset.is_in_memory and tree.size(x) <= _MOST_CURVED_VARIABLES
        self.base, self.level, self.last_reduction = passes.measured(x), _UNMEASURED, np.inf
        self.multipliers = jnp.zeros(self.base.figures._layout.size, tree.dtype(x))
        self.curvature: Curvature | None = None

    def advance(self) -> bool:
        solved, here = self._solve(), self.base.figures
        self.solved, self.reduction = solved, abs(float(here.objective - solved.objective))
        negligible = tree.eps(here.x) ** 0.7 * jnp.abs(here.objective) + 10 * solved.suboptimality
        is_small = self.reduction <= negligible and self.level <= _CONVEX
        self.settled = bool(solved.success and here.feasible and is_small)
        if self.settled or self.run.is_interrupted:
            return False
        if solved.success and self._accepts():
            return True
        self.level += 1
        return self._may_retry(Status(int(solved.status)))

    def _solve(self) -> Result:
        (here, correction), run, plan = self.base, self.run, self.plan
        if self.level > _UNMEASURED and self.curvature is None:
            self.curvature = Curvature.of(*self.passes[:2], here.x, self.multipliers)
        if self.curvature is not None:
            missing = jnp.asarray(self.curvature.missing(self.level), tree.dtype(here.x))
            correction = correction._replace(curvature=missing)
        setup = self.setup._replace(args=(correction,))
        state, _, _ = chunks.begin(setup, plan, here.x, None, run.state)
        ended = chunks.advance(setup, plan, state, run.history, None, plan.marks[-1])
        self.end: tuple[State, History] = ended[:2]
        return chunks.finish(setup, here.x, *self.end, None, np.int32(Status.OUT_OF_STEPS))

    def _accepts(self) -> bool:
        """Measures the answer, and moves there unless its exact penalty is higher."""
        self.run.reach(*self.end, False)
        self.multipliers = tree.finite_or_zero(answer_of(self.solved).multipliers)
        new, price = self.passes.measured(self.run.state.x), 2 * jnp.sum(jnp.abs(self.multipliers))
        now, then = (
            r.objective + price * jnp.where(r.feasible, 0, r.violation)
            for r in (new.figures, self.base.figures)
        )
        if not now <= then + tree.eps(now) ** 0.5 * jnp.abs(then):
            return False
        is_slow = self.can_curve and self.reduction > _SLOW * self.last_reduction
        if is_slow or self.level > _UNMEASURED:
            self.level = max(self.level - 1, 0)
        self.base, self.curvature, self.last_reduction = new, None, self.reduction
        return True

    def _may_retry(self, failure: Status) -> bool:
        """Past convexity, regularisation helps only a step that went too far."""
        helps = self.level <= _CONVEX or failure in (Status.CONVERGED, Status.DIVERGING)
        is_left = self.can_curve and self.level <= _HIGHEST
        return helps and is_left and failure != Status.INVALID_INPUT

    def result(self) -> Result:
        self.run.reach(*self.end, True)
        solved, names = self.solved, ("x", "objective", "violation", "feasible", "_violated")
        result = solved._replace(
            **{name: getattr(self.base.figures, name) for name in names},
            suboptimality=self.reduction + solved.suboptimality,
            draws=jnp.int32(self.passes.dataset.num_rows),
        )
        ending = Status.RUNNING if solved.success and not self.settled else solved._verdict
        otherwise = Status.INTERRUPTED if self.run.is_interrupted else Status.STALLED
        return judged_again(result, ending, otherwise, self.settled)
