"""Algorithm 1 of the paper. `Subgradient` and `epsmd` both take their steps by `update`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core import kernels
from epsmd_jax._src.core.penalty_rule import Window, let_through, raise_while
from epsmd_jax._src.domains import Domain
from epsmd_jax._src.support import PyTree, Scalar, tree

StepSize = Scalar | Callable[[Array], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """γ, the first p, κ and β; then the variants, which `Subgradient` describes."""

    step_size: StepSize
    _: dataclasses.KW_ONLY
    penalty: Scalar = 1.0
    kappa: Scalar = 2.0
    beta: Scalar = 2.0
    adaptive: bool = True
    normalize: bool = False
    lazy: bool = True
    momentum: Scalar = 0.0
    max_penalty: Scalar = 1e12


class Rule(NamedTuple):
    """What the update carries from step to step, besides the dual point."""

    penalty: Array
    velocity: PyTree
    window: Window | None

    @classmethod
    def start(cls, settings: Settings, x: PyTree, sketch_size: int = 0) -> Self:
        """The test on averages runs only if `sketch_size` is above zero."""
        window = Window.start(x, sketch_size) if settings.adaptive and sketch_size else None
        return cls(jnp.asarray(settings.penalty, tree.dtype(x)), tree.zeros_like(x), window)


class Evaluation(NamedTuple):
    """The problem at x, to first order."""

    x: PyTree
    objective: Array  # f
    gradient: PyTree  # ∇f
    violation: Array  # v
    pullback: kernels.Pullback


class Update(NamedTuple):
    x: PyTree
    y: PyTree
    rule: Rule
    value: Array  # `P_p` at the point that was left, with the new p.
    slopes: kernels.Subgradients  # There too.
    capped: Array  # Whether p is too small at its cap.


def update(
    settings: Settings,
    domain: Domain,
    here: Evaluation,
    y: PyTree,
    rule: Rule,
    count: Array,
    noisy: bool | Array = False,
) -> Update:
    """One turn of Algorithm 1, from `x = mirror(y)`. The comments give the paper's lines."""
    x, (penalty, velocity, window), capped = here.x, rule, jnp.asarray(False)
    step_size = step_size_at(settings.step_size, count, penalty.dtype)
    kappa, cap = (jnp.asarray(n, penalty.dtype) for n in (settings.kappa, settings.max_penalty))

    # Line 4: ∇f and ∇M.
    slopes = kernels.clarke_subgrad(here.gradient, here.violation, here.pullback, settings.beta)

    # Lines 5 to 11: while M > 0 and the test is positive, p ← κp.
    def too_small(p: Array) -> Array:
        direction = let_through(domain, x, slopes.at(p), step_size)
        return (slopes.norm > 0) & (kernels.penalty_update_test(direction, slopes.norm, p) > 0)

    if settings.adaptive and here.violation.size and noisy is not True:
        penalty = raise_while(too_small, penalty, kappa, cap)
        capped = (penalty >= cap) & too_small(penalty)
    direction = slopes.at(penalty)

    # Not in the paper: the same test on averages, for noise; and two variants of the direction.
    if window is not None:
        window = window.add(direction, slopes.weights, slopes.norm)
        window, stalled = window.review(domain, x, penalty, step_size, count)
        capped |= noisy & stalled & (penalty >= cap)
        rises = noisy & stalled & (penalty < cap)
        penalty = jnp.where(rises, jnp.minimum(kappa * penalty, cap), penalty)
    if settings.normalize:
        direction = tree.scale(1 / tree.nonzero(tree.norm(direction)), direction)
    velocity = tree.add_scaled(direction, settings.momentum, velocity)

    # Line 12, and line 3 of the next turn: y ← y − γ(∇f + p∇M), x = mirror(y).
    x, y = kernels.mirror_step(domain, y, velocity, step_size)

    value = kernels.penalty_value(here.objective, slopes.norm, penalty)
    y = y if settings.lazy else domain.to_dual(x)
    return Update(x, y, Rule(penalty, velocity, window), value, slopes, capped)


def step_size_at(step_size: StepSize, count: Array, dtype: Any) -> Array:
    return jnp.asarray(step_size(count) if callable(step_size) else step_size, dtype)
