"""What the user asks of an answer."""

import dataclasses
from collections.abc import Iterator

from epsmd_jax._src.support import Scalar, checks
from epsmd_jax._src.support.staging import Node

_DEFAULT_DRAWS = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class Tolerances(Node):
    """What the user asked for; `None` leaves a tolerance to the defaults here."""

    feasibility: Scalar | None = None
    optimality: Scalar | None = None
    num_samples: int = 2048
    max_draws: int | None = None
    confidence: Scalar | None = None
    smoothing: Scalar | None = None
    is_second_stage: bool = False  # Whether an outer problem, and not the user, set `smoothing`.

    _static = ("num_samples", "max_draws", "is_second_stage")

    def __post_init__(self) -> None:
        vars(self).update(num_samples=checks.require_count("num_samples", self.num_samples, 2))
        if self.max_draws is not None:
            vars(self).update(max_draws=checks.require_count("max_draws", self.max_draws, 2))
        checks.enforce(self.requirements())

    @property
    def most_draws(self) -> int:
        return self.max_draws or max(_DEFAULT_DRAWS, self.num_samples)

    @property
    def draws(self) -> int:
        """The size of the default method's last sample. `confidence` takes as many again."""
        return self.most_draws if self.confidence is None else max(self.most_draws // 2, 2)

    def refuse_smoothing(self) -> None:
        """For a step that has no barrier."""
        if self.smoothing is not None and not self.is_second_stage:
            raise ValueError(
                "`smoothing` needs the default method's barrier step. An optimiser, a step size, "
                "`PerRow`, `Projection` and a domain of your own have none."
            )

    def requirements(self) -> Iterator[checks.Requirement]:
        if self.confidence is not None:
            message = "`confidence` must be a probability from 0.5 to below 1, such as 0.95"
            yield checks.Requirement(self.confidence, lambda c: (c >= 0.5) & (c < 1), message)
        if self.smoothing is not None:
            yield checks.non_negative("smoothing", self.smoothing)
        for name in ("feasibility", "optimality"):
            if getattr(self, name) is not None:
                yield checks.non_negative(f"{name}_tol", getattr(self, name))
