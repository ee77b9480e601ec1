"""The default method's settings."""

import dataclasses
from collections.abc import Iterable

import optax

from epsmd_jax._src.core.algorithm import StepSize
from epsmd_jax._src.newton.driver import NewtonDriver
from epsmd_jax._src.newton.stepper import NewtonStepper
from epsmd_jax._src.newton.working_set import WorkingSetStepper
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.run.driver import Driver, Method, Setup, step_size_requirements
from epsmd_jax._src.support import Scalar, checks
from epsmd_jax._src.training.stepper import TrainingDriver, TrainingStepper


@dataclasses.dataclass(frozen=True, eq=False)
class ProxLinear(Method):
    """The default method: a mirror step on the exact penalty, linearised inside its norm.

        x⁺ = argmin over z in X of  ⟨∇F, z − x⟩ + p·‖v(c + J(z − x))‖₂ + D(z, x)/γ

    By default D holds the Lagrangian's curvature and a log barrier, so the step is Newton's. It
    chooses p and every scale itself, smooths kinks off ever more finely, and solves a sampled
    problem on a sample that grows.

    Attributes:
        step_size: γ, as a number or an optax schedule, for first-order steps in the domain's own
            geometry. With exact functions the safeguard may still shorten one.
        optimizer: An optax optimiser for the direction, as neural networks need.
        matrix_free: `True` uses only products with the Hessian; `False` always factorises. By
            default the problem's size and sparsity decide.
        patience: With an optimiser, or a step size on a sampled problem, the steps over which the
            penalty rises to full strength. By default 2,000 if equalities pin most variables, and
            otherwise 0.

    >>> method = ep.ProxLinear(optimizer=optax.adam(1e-2))
    """

    step_size: StepSize | None = None
    _: dataclasses.KW_ONLY
    optimizer: optax.GradientTransformation | None = None
    matrix_free: bool | None = None
    patience: Scalar | None = None

    _static = ("optimizer",)
    _code = ("step_size", "optimizer")

    def __post_init__(self) -> None:
        if isinstance(self.step_size, optax.GradientTransformation):
            raise TypeError("Pass an optimiser by keyword: `ProxLinear(optimizer=...)`.")
        if isinstance(self.optimizer, optax.MultiSteps):
            vars(self).update(optimizer=self.optimizer.gradient_transformation())
        if self.optimizer is not None:
            if not isinstance(self.optimizer, optax.GradientTransformation):
                raise TypeError(
                    "`optimizer` must be an optax optimiser, such as `optax.adam(1e-2)`; "
                    f"got {self.optimizer!r}."
                )
            if self.step_size is not None:
                raise ValueError("Pass `step_size` or `optimizer`, which has its own; not both.")
        super().__post_init__()

    def _requirements(self) -> Iterable[checks.Requirement]:
        yield from step_size_requirements(self.step_size)
        if self.patience is not None:
            yield checks.non_negative("patience", self.patience)

    @property
    def _takes_few_steps(self) -> bool:
        return self.optimizer is None and self.step_size is None

    def _bind(self, setup: Setup, model: Model) -> Driver:
        asked = setup.tolerances
        if self.optimizer is not None or (model.sampled and self.step_size is not None):
            return TrainingDriver(setup, model, TrainingStepper(model, asked, self))
        if model.state is not None or not model.domain._is_convex:
            raise ValueError(
                "`model_state` and `Signs` need an optimiser: pass "
                "`method=ProxLinear(optimizer=optax.adam(...))`."
            )
        if not model.per_row:
            return NewtonDriver(setup, model, NewtonStepper(model, asked, self))
        asked.refuse_smoothing()
        return NewtonDriver(setup, model, WorkingSetStepper(model, asked, self))
