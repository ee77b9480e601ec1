"""What an exact run does at a kink, where no step along one gradient descends.

It sweeps: it drops the safeguard, and lets steps of shrinking size zigzag along the kink, as the
paper's do. Then it goes on from the best feasible point. Each sweep is longer than the last.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains.base import Domain, uniform
from epsmd_jax._src.methods.local import moves
from epsmd_jax._src.methods.prox_linear.proposals import PlainStep
from epsmd_jax._src.methods.prox_linear.safeguard import Safeguard
from epsmd_jax._src.run import status
from epsmd_jax._src.run.status import Status
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree

_SHORT_STEP = 1e-3
_HITS_TO_SWEEP = 4
_FIRST_SHARE = 0.3
_FIRST_SWEEP = 600
_SWEEP_GROWTH = 3
_MOST_SWEEPS = 3


def hits_kink(step: PlainStep, safeguard: Safeguard) -> Array:
    """Whether a short step missed its predicted gain by more than curvature or rounding can."""
    here = safeguard.here
    bend = jnp.abs(tree.vdot(step.move, step.bent_move))
    return (
        ~step.accepted
        & jnp.isfinite(step.merit)
        & (moves.distance(here.x, step.proposal.x, here.sizes) <= _SHORT_STEP)
        & (step.predicted_decrease > 10 * bend + 2 * safeguard.noise)
    )


class Sweeps(NamedTuple):
    hits: Array  # The kinks met since the last sweep.
    begun: Array
    steps_left: Array  # Zero between sweeps.
    best: PyTree  # The feasible point of least objective since the first sweep began.
    best_objective: Array  # Infinite if there is none.

    @classmethod
    def start(cls, x: PyTree) -> Self:
        zero = jnp.int32(0)
        return cls(zero, zero, zero, x, jnp.asarray(jnp.inf, tree.dtype(x)))

    @property
    def active(self) -> Array:
        return self.steps_left > 0

    @property
    def has_best(self) -> Array:
        return jnp.isfinite(self.best_objective)

    @property
    def _length(self) -> Array:
        return _FIRST_SWEEP * _SWEEP_GROWTH ** jnp.maximum(self.begun - 1, 0)

    def sizes(self, domain: Domain, x: PyTree) -> PyTree:
        """The lengths in which to measure steps. Ones that followed a zigzag would bias it."""
        sizes = domain._sizes(tree.where(self.active, self.best, x))
        # One sweep treats all entries alike, in case a small one has far to go.
        return tree.where(self.active & (self.begun == 2), uniform(x, tree.max_abs(sizes)), sizes)

    def share(self) -> Array:
        """The share of a full step size: a bell curve that ends at rounding level."""
        elapsed = (1 - self.steps_left / self._length).astype(self.best_objective.dtype)
        return _FIRST_SHARE * tree.eps(elapsed) ** elapsed**2

    def advance(
        self, hit: Array, safeguard: Safeguard, verdict: Array
    ) -> tuple[Self, Array, Array]:
        """The next state, whether x must return to `best`, and the final verdict."""
        hits = jnp.where(self.active, 0, self.hits + hit)
        beginning = (hits >= _HITS_TO_SWEEP) & (self.begun < _MOST_SWEEPS)
        counted = self._replace(hits=jnp.where(beginning, 0, hits), begun=self.begun + beginning)
        here, objective = safeguard.here, safeguard.objective
        at_best = (counted.begun > 0) & here.feasible & (objective <= self.best_objective)

        # A run that knows a feasible point ends there, and never as infeasible.
        stuck = (verdict == Status.STALLED) | (verdict == Status.INFEASIBLE)
        spent = counted.hits >= _HITS_TO_SWEEP
        ending = (at_best | self.has_best) & (stuck | spent)
        returning = ~at_best & self.has_best & (ending | (self.steps_left == 1))
        verdict = status.first_of(
            (ending & at_best, Status.STALLED),
            (~ending & spent, Status.INFEASIBLE),
            (~ending, verdict),
        )
        best_objective = jnp.where(at_best, objective, self.best_objective)
        advanced = type(self)(
            hits=jnp.where(ending, _HITS_TO_SWEEP, counted.hits),
            begun=jnp.where(ending, _MOST_SWEEPS, counted.begun),
            steps_left=jnp.where(
                beginning & ~ending, counted._length, self.steps_left - self.active
            ),
            best=tree.where(at_best | (beginning & ~self.has_best), here.x, self.best),
            # It is measured again on return, since a resumed run's `args` may have changed.
            best_objective=jnp.where(returning, jnp.inf, best_objective),
        )
        # An ended run may be resumed on another problem, and must then sweep afresh.
        ended = verdict != Status.RUNNING
        return tree.where(ended, self.start(here.x), advanced), returning, verdict
