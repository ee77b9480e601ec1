"""The default method's settings."""

import dataclasses
from collections.abc import Iterable

import optax

from epsmd_jax._src.methods.base import Method, Stepper, StepSize, step_size_requirements
from epsmd_jax._src.methods.local.kkt import Tolerances
from epsmd_jax._src.methods.prox_linear.refinement import RefinementStepper
from epsmd_jax._src.methods.prox_linear.training import TrainingStepper
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.support import checks
from epsmd_jax._src.support.tree import Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class ProxLinear(Method):
    """The default method: a mirror step on the exact penalty, linearised inside its norm.

        x⁺ = argmin over z in X of  ⟨∇F, z − x⟩ + p·‖v(c + J(z − x))‖₂ + D(z, x)/γ

    It chooses γ, p and the constraints' scales itself. With exact values it adds a Newton
    correction and stops on the KKT conditions. With sampled ones it takes every step, averages,
    and restores feasibility at the end.

    Attributes:
        step_size: γ, as a number or an optax schedule, in place of the automatic choice and of the
            Newton correction. The safeguard may still shorten a step.
        optimizer: An optax optimiser for the direction, as neural networks need.
        matrix_free: Whether to avoid forming the Jacobian. By default its size decides.
        patience: With an optimiser or sampled constraints, the steps over which the penalty rises
            to full strength. By default 2,000 if equalities pin most variables, and otherwise 0.

    >>> method = ep.ProxLinear(optimizer=optax.adam(1e-2))
    """

    step_size: StepSize | None = None
    _: dataclasses.KW_ONLY
    optimizer: optax.GradientTransformation | None = None
    matrix_free: bool | None = None
    patience: Scalar | None = None

    _static = ("optimizer",)

    def __post_init__(self) -> None:
        if isinstance(self.step_size, optax.GradientTransformation):
            raise TypeError("Pass an optimiser by keyword: `ProxLinear(optimizer=...)`.")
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
        yield from step_size_requirements("step_size", self.step_size)
        if self.patience is not None:
            yield checks.non_negative("patience", self.patience)

    def _bind(self, model: Model, tolerances: Tolerances) -> Stepper:
        is_driven = self.optimizer is not None or (model.sampled and self.step_size is not None)
        return (TrainingStepper if is_driven else RefinementStepper)(model, tolerances, self)
