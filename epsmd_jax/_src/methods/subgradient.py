"""The paper's Algorithm 1."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core import status
from epsmd_jax._src.core.averaging import recent_weight
from epsmd_jax._src.core.kernels import Subgradients, beta_requirement
from epsmd_jax._src.core.penalty_rule import SKETCH_SIZE, Window, pointwise_test, raise_while
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.domains import Domain, mirror_descent
from epsmd_jax._src.feasibility.certify import LOOSE_PRECISION, Certifier
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.run.stepper import (
    MOST_FAILURES,
    Method,
    Stepper,
    StepSize,
    step_size_at,
    step_size_requirements,
)
from epsmd_jax._src.support import checks, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.support.tree import PyTree, Scalar
from epsmd_jax._src.verdict import kkt
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.tolerances import Tolerances

_AVERAGING_POWER = 3.0


class Rule(NamedTuple):
    """What the update rule carries from step to step, besides the dual point."""

    penalty: Array
    velocity: PyTree
    window: Window | None


@dataclasses.dataclass(frozen=True, eq=False)
class Subgradient(Method):
    """Exact-penalty stochastic mirror descent: Algorithm 1 of the paper.

        x = mirror(y)
        while M > 0 and M/p − ‖∇f + p∇M‖² > 0:   p ← κp
        y ← y − γₖ(∇f + p∇M)

    It takes all `max_steps` steps, and is feasible only to about the size of its last one. For a
    sampled problem the test runs on averages; on a domain, on the direction that X lets through.

    Attributes:
        step_size: γ, a number or an optax schedule, which is called with 0, 1, 2, ….
        penalty: The first p.
        kappa: κ > 1.
        beta: The norm's order β, from 1 to `inf`. The test needs `1 < β < inf` to see a stall.
        adaptive: Whether p may rise.
        normalize: Whether to divide each subgradient by its norm (lemma 17).
        lazy: Whether y accumulates steps (equation 27), or restarts from x at each (section 5.1).
        momentum: The heavy-ball coefficient, from 0 to below 1.
        average: Whether to return an average that weights step k like k³, not the last iterate.
        max_penalty: The cap on p. A run that needs more ends as infeasible.

    >>> method = ep.Subgradient(lambda k: 0.1 / jnp.sqrt(k + 1.0), penalty=0.5)
    """

    step_size: StepSize
    _: dataclasses.KW_ONLY
    penalty: Scalar = 1.0
    kappa: Scalar = 2.0
    beta: Scalar = 2.0
    adaptive: bool = True
    normalize: bool = False
    lazy: bool = True
    momentum: Scalar = 0.0
    average: bool = False
    max_penalty: Scalar = 1e12

    _static = ("adaptive", "normalize", "lazy", "average")
    _code = ("step_size",)

    def __post_init__(self) -> None:
        if self.step_size is None:
            raise TypeError("`step_size` must be a number or a schedule; `ProxLinear` needs none.")
        super().__post_init__()

    def _requirements(self) -> Iterable[checks.Requirement]:
        yield from step_size_requirements("step_size", self.step_size)
        yield checks.positive("penalty", self.penalty)
        yield checks.positive("max_penalty", self.max_penalty)
        yield checks.Requirement(self.kappa, lambda k: k > 1, "`kappa` must be above 1, such as 2")
        yield beta_requirement(self.beta)
        yield checks.Requirement(
            self.momentum, lambda m: (m >= 0) & (m < 1), "`momentum` must be from 0 to below 1"
        )

    def _bind(self, model: Model, tolerances: Tolerances) -> Stepper:
        if model.per_row or model.state is not None:
            raise ValueError("`Subgradient` takes no `PerRow` or `model_state`; use `ProxLinear`.")
        if tolerances.confidence is not None:
            raise ValueError(
                "`Subgradient` takes no `confidence`; pass it to `restore` afterwards."
            )
        return _SubgradientStepper(model, tolerances, self)

    def _start(self, x: PyTree, sketch_size: int) -> Rule:
        """A window is kept if `sketch_size` is above zero."""
        window = Window.start(x, sketch_size) if self.adaptive and sketch_size else None
        return Rule(jnp.asarray(self.penalty, tree.dtype(x)), tree.zeros_like(x), window)

    def _direction(
        self,
        rule: Rule,
        domain: Domain,
        x: PyTree,
        slopes: Subgradients,
        count: Array,
        noisy: bool | Array,
    ) -> tuple[Rule, PyTree, Array]:
        """Lines 5 to 11: the next rule, the direction to step along, and whether p hit its cap."""
        penalty, window, capped = rule.penalty, rule.window, jnp.asarray(False)
        step_size = step_size_at(self.step_size, count, penalty.dtype)
        kappa, cap = (jnp.asarray(n, penalty.dtype) for n in (self.kappa, self.max_penalty))
        if self.adaptive and slopes.weights.size and noisy is not True:
            too_small = pointwise_test(domain, x, slopes, step_size)
            penalty = raise_while(too_small, penalty, kappa, cap)
            capped = (penalty >= cap) & too_small(penalty)
        direction = slopes.at(penalty)

        if window is not None:
            filled = window.add(direction, slopes.weights, slopes.norm)
            closing = filled.is_full(count)
            stalled = noisy & when_any(
                closing,
                lambda: filled.shows_stall(domain, x, penalty, step_size),
                jnp.asarray(False),
            )
            capped |= stalled & (penalty >= cap)
            penalty = jnp.where(
                stalled & (penalty < cap), jnp.minimum(kappa * penalty, cap), penalty
            )
            window = tree.where(closing, tree.zeros_like(filled), filled)

        if self.normalize:
            direction = tree.scale(1 / tree.nonzero(tree.norm(direction)), direction)
        velocity = tree.add_scaled(direction, self.momentum, rule.velocity)
        return Rule(penalty, velocity, window), velocity, capped


class SubgradientState(NamedTuple):
    x: PyTree
    y: PyTree
    previous_y: PyTree
    rule: Rule
    average: PyTree
    mean_constraints: Array | None
    failures: Array

    @property
    def penalty(self) -> Array:
        return self.rule.penalty

    def lasting(self) -> dict[str, PyTree]:
        return {"x": self.x, "latent": self.y, "average": self.average, "penalty": self.penalty}

    def rebuilt(self, parts: dict[str, PyTree]) -> Self:
        y, rule = parts["latent"], self.rule._replace(penalty=parts["penalty"])
        return self._replace(x=parts["x"], y=y, previous_y=y, rule=rule, average=parts["average"])


class _SubgradientStepper(Stepper):
    has_unchecked_step = True
    oscillates = True
    is_differentiable = True

    def init(self, x: PyTree) -> SubgradientState:
        model, y = self.model, self.model.domain.to_dual(x)
        sketch_size = min(model.layout.size, SKETCH_SIZE) if model.sampled else 0
        return SubgradientState(
            x=x,
            y=y,
            previous_y=y,
            rule=self.method._start(x, sketch_size),
            average=x if self.method.average else None,
            mean_constraints=jnp.zeros(model.layout.size, model.dtype)
            if model.has_sampled_constraints
            else None,
            failures=jnp.int32(0),
        )

    def unchecked_step(
        self, state: SubgradientState, count: Array, sample: Sample
    ) -> tuple[SubgradientState, Array]:
        stepped, objective, values, capped = self._descend(state, count, sample)
        return stepped, jnp.where(capped, jnp.nan, objective + jnp.sum(values))

    def step(
        self, state: SubgradientState, count: Array, sample: Sample
    ) -> tuple[SubgradientState, Array]:
        stepped, objective, values, capped = self._descend(state, count, sample)
        fault = status.blame(
            objective,
            values,
            self.model.layout.num_eq,
            tree.all_finite((stepped.y, stepped.rule.velocity)),
        )
        # A failed step is replaced by a return to the point before it.
        y, failures = state.previous_y, state.failures + 1
        retreated = state._replace(x=self.model.domain.mirror(y), y=y, failures=failures)
        sound = fault == Status.RUNNING
        return tree.where(sound, stepped, retreated), status.first_of(
            (~sound & (failures >= (MOST_FAILURES if self.model.sampled else 1)), fault),
            (sound & capped, Status.INFEASIBLE),
        )

    def _descend(
        self, state: SubgradientState, count: Array, sample: Sample
    ) -> tuple[SubgradientState, Array, Array, Array]:
        """The next state, the objective and constraints before it, and whether p hit its cap."""
        model, method, domain, x = self.model, self.method, self.model.domain, state.x
        # The norm of one sample's violation is biased; that of a running mean is less and less so.
        mean = state.mean_constraints
        objective, grad_f = jax.value_and_grad(model.objective)(x, sample)
        values, pullback = jax.vjp(lambda z: model.constraints(z, sample), x)
        violation = model.layout.clip(values if mean is None else mean)
        slopes = Subgradients.of(grad_f, violation, pullback, method.beta)
        rule, direction, capped = method._direction(
            state.rule, domain, x, slopes, count, bool(model.sampled)
        )
        x, y = mirror_descent(
            domain, state.y, direction, step_size_at(method.step_size, count, model.dtype)
        )

        share = recent_weight(count, _AVERAGING_POWER, model.dtype)
        stepped = SubgradientState(
            x=x,
            y=y if method.lazy else domain.to_dual(x),
            previous_y=state.y,
            rule=rule,
            average=tree.blend(state.average, x, share) if method.average else None,
            mean_constraints=None
            if mean is None
            else tree.blend(mean, values, (count.astype(model.dtype) + 1) ** -0.5),
            failures=jnp.zeros_like(state.failures),
        )
        return stepped, objective, values, capped

    def answer(self, state: SubgradientState, key: Array) -> PyTree:
        model = self.model
        x = model.domain.project(state.average) if self.method.average else state.x
        # No step has yet looked at the last iterate.
        defined = tree.all_finite((x, model.evaluate(x, model.draw_expectations(key))))
        return tree.where(defined, x, model.domain.mirror(state.previous_y))

    def finish(self, state: SubgradientState, key: Array) -> Candidate:
        x = self.answer(state, key)
        precision = LOOSE_PRECISION if self.model.sampled else kkt.precision(x)
        return Certifier(self.model, self.tolerances, key).certify(x, precision)
