"""`Subgradient`: the core's Algorithm 1 on a `Problem`, with its checks and its finish."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core import algorithm
from epsmd_jax._src.core.algorithm import Evaluation, Rule
from epsmd_jax._src.core.averaging import recent_weight
from epsmd_jax._src.core.bursts import Steps
from epsmd_jax._src.core.kernels import beta_requirement
from epsmd_jax._src.core.penalty_rule import SKETCH_SIZE
from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.core.status import Status, blame, first_of
from epsmd_jax._src.feasibility.certify import LOOSE_PRECISION, Certifier
from epsmd_jax._src.methods import unrolled
from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.run.driver import Driver, Method, Plan, Setup, step_size_requirements
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.run.scan_driver import ScanDriver
from epsmd_jax._src.run.stepper import MOST_FAILURES, Stepper
from epsmd_jax._src.support import PyTree, checks, tree
from epsmd_jax._src.verdict import kkt
from epsmd_jax._src.verdict.judge import Candidate
from epsmd_jax._src.verdict.point import Point

_AVERAGING_POWER = 3.0


@dataclasses.dataclass(frozen=True, eq=False)
class Subgradient(algorithm.Settings, Method):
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

    _: dataclasses.KW_ONLY
    average: bool = False

    _static = ("adaptive", "normalize", "lazy", "average")
    _code = ("step_size",)

    def __post_init__(self) -> None:
        if self.step_size is None:
            raise TypeError("`step_size` must be a number or a schedule; `ProxLinear` needs none.")
        super().__post_init__()

    def _requirements(self) -> Iterable[checks.Requirement]:
        yield from step_size_requirements(self.step_size)
        yield checks.positive("penalty", self.penalty)
        yield checks.positive("max_penalty", self.max_penalty)
        yield checks.Requirement(self.kappa, lambda k: k > 1, "`kappa` must be above 1, such as 2")
        yield beta_requirement(self.beta)
        yield checks.Requirement(
            self.momentum, lambda m: (m >= 0) & (m < 1), "`momentum` must be from 0 to below 1"
        )

    def _bind(self, setup: Setup, model: Model) -> Driver:
        if model.per_row or model.state is not None:
            raise ValueError("`Subgradient` takes no `PerRow` or `model_state`; use `ProxLinear`.")
        if setup.tolerances.confidence is not None:
            raise ValueError(
                "`Subgradient` takes no `confidence`; pass it to `restore` afterwards."
            )
        return _Driver(setup, model, _Stepper(model, setup.tolerances, self))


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

    def portable(self) -> dict[str, PyTree]:
        return {"x": self.x, "latent": self.y, "average": self.average, "penalty": self.penalty}

    def rebuilt(self, parts: dict[str, PyTree]) -> Self:
        y, rule = parts["latent"], self.rule._replace(penalty=parts["penalty"])
        return self._replace(x=parts["x"], y=y, previous_y=y, rule=rule, average=parts["average"])


class _Event(NamedTuple):
    before: SubgradientState
    objective: Array
    constraints: Array
    update: algorithm.Update


class _Stepper(Stepper):
    def init(self, x: PyTree, earlier: Any) -> SubgradientState:
        model, y = self.model, self.model.domain.to_dual(x)
        sketch_size = min(model.layout.size, SKETCH_SIZE) if model.sampled else 0
        rule, average = Rule.start(self.method, x, sketch_size), x if self.method.average else None
        mean = jnp.zeros(model.layout.size, model.dtype) if model.has_sampled_constraints else None
        return SubgradientState(x, y, y, rule, average, mean, failures=jnp.int32(0))

    def step(
        self, state: SubgradientState, count: Array, sample: Sample
    ) -> tuple[SubgradientState, _Event]:
        model, method, domain, x = self.model, self.method, self.model.domain, state.x
        # The norm of one sample's violation is biased; that of a running mean is less and less so.
        mean = state.mean_constraints
        objective, grad_f = jax.value_and_grad(model.objective)(x, sample)
        values, pullback = jax.vjp(lambda z: model.constraints(z, sample), x)
        violation = model.layout.clip(values if mean is None else mean)
        here = Evaluation(x, objective, grad_f, violation, pullback)
        noisy, share = bool(model.sampled), recent_weight(count, _AVERAGING_POWER, model.dtype)
        new = algorithm.update(method, domain, here, state.y, state.rule, count, noisy)
        average = tree.blend(state.average, new.x, share) if method.average else None
        if mean is not None:
            mean = tree.blend(mean, values, (count.astype(model.dtype) + 1) ** -0.5)
        failures = jnp.zeros_like(state.failures)
        stepped = SubgradientState(new.x, new.y, state.y, new.rule, average, mean, failures)
        return stepped, _Event(state, objective, values, new)

    def transition(
        self, state: SubgradientState, event: _Event, sample: Sample
    ) -> tuple[SubgradientState, Array]:
        """A failed step is replaced by a return to the point before it."""
        model, is_finite = self.model, tree.all_finite((state.y, state.rule.velocity))
        fault = blame(event.objective, event.constraints, model.layout.num_eq, is_finite)
        y, failures = event.before.previous_y, event.before.failures + 1
        retreated = event.before._replace(x=model.domain.mirror(y), y=y, failures=failures)
        sound = fault == Status.RUNNING
        return tree.where(sound, state, retreated), first_of(
            (~sound & (failures >= (MOST_FAILURES if model.sampled else 1)), fault),
            (sound & event.update.capped, Status.INFEASIBLE),
        )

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


class _Driver(ScanDriver):
    stepper: _Stepper

    @property
    def steps(self) -> Steps:
        def unchecked(state: Any, count: Array, sample: Sample) -> tuple[Any, Array]:
            stepped, event = self.stepper.step(state, count, sample)
            return stepped, jnp.where(event.update.capped, jnp.nan, event.update.value)

        return dataclasses.replace(super().steps, unchecked_step=unchecked)

    def _candidate(self, state: State, history: History, kept: Point | None) -> Candidate:
        """These iterates keep crossing the constraints, so one is always better by chance. It
        counts only if the run ends worse than it began."""
        found, layout = super()._candidate(state, history, kept), self.model.layout
        if (best := found.incumbent) is None:
            return found
        last = found.point
        strayed = last.violation(layout) > history.violation[0]
        rose = (history.violation[0] == 0) & (last.objective > history.objective[0])
        counts = rose | (strayed & (last.objective > best.objective))
        return found._replace(incumbent=tree.where(counts, best, Point.none(best.x, layout)))

    def transformable(self, x0: PyTree, key: Array | None, state: Any, plan: Plan) -> Result:
        return unrolled.solve(self, self.stepper.answer, x0, key, state, plan)
