"""The exact penalty as the judge of trial points."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.kernels import penalty_value, violation_norm
from epsmd_jax._src.domains import moves
from epsmd_jax._src.feasibility.linearization import Linearization
from epsmd_jax._src.newton.approximation.sample_average import Evaluate
from epsmd_jax._src.newton.projected.penalty_rule import Weights, is_straying
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.support import PyTree, tree


@dataclasses.dataclass(frozen=True)
class Safeguard:
    """The exact penalty on the scaled constraints, compared with its value at `here`.

    Attributes:
        slopes: The size of the gradient's terms, which sets the objective's round-off error.
    """

    model: Model
    evaluate: Evaluate
    here: Linearization
    objective: Array
    slopes: PyTree
    weights: Weights

    @functools.cached_property
    def violation(self) -> Array:
        return tree.norm(self.model.layout.clip(self.here.values / self.weights.divisors))

    @property
    def merit(self) -> Array:
        return self.objective + self.weights.penalty * self.violation

    @functools.cached_property
    def noise(self) -> Array:
        """The round-off error of the merit, cancellation inside the functions included."""
        here, eps = self.here, tree.eps(self.objective)
        terms = tree.vdot(self.slopes, jax.tree.map(jnp.abs, here.x))
        involved = self.model.layout.is_eq | (here.values > -here.rows.tolerance)
        round_off = jnp.where(involved, here.rows.round_off / self.weights.divisors + eps, 0)
        return 4 * eps * jnp.abs(self.merit) + 16 * (
            eps * terms + self.weights.penalty * tree.norm(round_off)
        )

    def slack(self, trial: PyTree) -> Array:
        """The rise to forgive. Only a short step's gain can hide below the full round-off error."""
        eps = tree.eps(self.objective)
        short = moves.distance(self.here.x, trial, self.here.x_scales) <= eps ** (1 / 3)
        return jnp.where(short, self.noise, 4 * eps * jnp.abs(self.merit))

    def judge(self, trial: PyTree) -> tuple[Array, Array, Array]:
        """The merit (infinite for a point to refuse), the scaled constraints, and if it strays."""
        objective, values = self.evaluate(trial)
        values = values / self.weights.divisors
        violation = self.model.layout.clip(values)
        merit = penalty_value(objective, violation_norm(violation), self.weights.penalty)
        straying = is_straying(self.violation, tree.norm(violation))
        return jnp.where(jnp.isfinite(merit) & ~straying, merit, jnp.inf), values, straying
