"""What the default method carries around its step, and the part of it that checkpoints keep."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.methods.default.attempts import Attempts
from epsmd_jax._src.methods.default.sharpening import Sharpening
from epsmd_jax._src.methods.default.stages import Sampling
from epsmd_jax._src.methods.local_step import Facts
from epsmd_jax._src.sampling.margins import Margins
from epsmd_jax._src.support.tree import PyTree


class RefinementState(NamedTuple):
    """`suboptimality` is the last estimate of what is left to gain."""

    local: Any
    facts: Facts
    attempts: Attempts
    sampling: Sampling | None
    sharpening: Sharpening | None
    margins: Margins | None
    suboptimality: Array

    @property
    def x(self) -> PyTree:
        return self.local.x

    @property
    def penalty(self) -> Array:
        return self.local.penalty * self.attempts.unit

    def lasting(self) -> dict[str, PyTree]:
        return {
            "x": self.x,
            "penalty": self.penalty,
            "multipliers": self.facts.multipliers,
            "tolerance": self.facts.feasibility_tolerance,
            "gradient_limit": self.facts.gradient_limit,
            "suboptimality": self.suboptimality,
            "stage": self.sampling and self.sampling.stage,
            "start": self.sampling and self.sampling.start,
            "margins": self.margins and self.margins.offsets,
        }

    def rebuilt(self, parts: dict[str, PyTree]) -> Self:
        best = self.attempts.best._replace(x=parts["x"], objective=parts["penalty"] + jnp.inf)
        facts = self.facts._replace(
            multipliers=parts["multipliers"],
            feasibility_tolerance=parts["tolerance"],
            gradient_limit=parts["gradient_limit"],
        )
        return self._replace(
            local=self.local._replace(x=parts["x"], penalty=parts["penalty"]),
            facts=facts,
            attempts=self.attempts._replace(best=best, unit=self.attempts.unit + 1),
            sampling=self.sampling
            and self.sampling._replace(stage=parts["stage"], start=parts["start"]),
            sharpening=self.sharpening and self.sharpening.reset(),
            margins=self.margins and self.margins._replace(offsets=parts["margins"]),
            suboptimality=parts["suboptimality"],
        )
