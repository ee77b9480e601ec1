"""What the default method carries around its step, and the part of it that checkpoints keep."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.feasibility.back_off import BackOff
from epsmd_jax._src.newton.continuation.kink_continuation import KinkContinuation
from epsmd_jax._src.newton.continuation.restoration_phase import RestorationPhase
from epsmd_jax._src.newton.continuation.stages import Sampling
from epsmd_jax._src.newton.local_step import PointInfo
from epsmd_jax._src.support import PyTree


class RefinementState(NamedTuple):
    """`suboptimality` is the last estimate of what is left to gain."""

    local: Any
    point_info: PointInfo
    restoration: RestorationPhase
    sampling: Sampling | None
    kink_continuation: KinkContinuation | None
    back_off: BackOff | None
    suboptimality: Array

    @property
    def x(self) -> PyTree:
        return self.local.x

    @property
    def penalty(self) -> Array:
        return self.local.penalty * self.restoration.unit

    def portable(self) -> dict[str, PyTree]:
        return {
            "x": self.x,
            "penalty": self.penalty,
            "multipliers": self.point_info.multipliers,
            "tolerance": self.point_info.feasibility_tolerance,
            "gradient_limit": self.point_info.gradient_limit,
            "suboptimality": self.suboptimality,
            "stage": self.sampling and self.sampling.stage,
            "start": self.sampling and self.sampling.start,
            "margins": self.back_off and self.back_off.offsets,
        }

    def rebuilt(self, parts: dict[str, PyTree]) -> Self:
        best = self.restoration.best._replace(x=parts["x"], objective=parts["penalty"] + jnp.inf)
        point_info = self.point_info._replace(
            multipliers=parts["multipliers"],
            feasibility_tolerance=parts["tolerance"],
            gradient_limit=parts["gradient_limit"],
        )
        return self._replace(
            local=self.local._replace(x=parts["x"], penalty=parts["penalty"]),
            point_info=point_info,
            restoration=self.restoration._replace(best=best, unit=self.restoration.unit + 1),
            sampling=self.sampling
            and self.sampling._replace(stage=parts["stage"], start=parts["start"]),
            kink_continuation=self.kink_continuation and self.kink_continuation.reset(),
            back_off=self.back_off and self.back_off._replace(offsets=parts["margins"]),
            suboptimality=parts["suboptimality"],
        )
