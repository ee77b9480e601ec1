"""Functions written in plain NumPy, called back from compiled code and differenced there."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.tracing.host import on_host

OnHost = Callable[[np.ndarray], Any]

# For second-order differences of an exact function, and of one that is itself a difference.
_SPACING, _COARSE_SPACING = 6e-6, 1e-4


@dataclasses.dataclass
class Bridge:
    """Attributes:
    errors: What the functions raised. Compiled code sees NaN, and the caller raises it after.
    """

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    errors: list[BaseException] = dataclasses.field(default_factory=list)

    def lift(self, function: OnHost, jacobian: Any) -> Callable[[Array], Array]:
        """A vector function that JAX can trace, and differentiate twice."""
        try:
            jax.eval_shape(jax.jacrev(lambda x: jnp.asarray(function(x), float)), self.start)
        except Exception:  # A real fault shows again in the call below.
            rows = np.size(function(self.start.copy()))
        else:
            traceable: Callable[[Any], Any] = function
            return lambda x: jnp.ravel(jnp.asarray(traceable(x), float))

        def first(x: np.ndarray) -> np.ndarray:
            if not callable(jacobian):
                return self._differenced(function, x, _SPACING)
            matrix = jacobian(x)
            return matrix.toarray() if hasattr(matrix, "toarray") else matrix

        def second(x: np.ndarray) -> np.ndarray:
            return self._differenced(first, x, _SPACING if callable(jacobian) else _COARSE_SPACING)

        return self._called_back([function, first, second], (rows,))

    def _called_back(
        self, derivatives: list[OnHost], shape: tuple[int, ...]
    ) -> Callable[[Array], Array]:
        def guarded(x: np.ndarray) -> np.ndarray:
            try:
                if not self.errors:
                    return np.reshape(derivatives[0](x), shape).astype(float)
            except Exception as error:
                self.errors.append(error)
            return np.full(shape, np.nan)

        def call(x: Array) -> Array:
            return on_host(guarded, shape, x)

        if len(derivatives) == 1:
            return call
        lifted, slope = (
            jax.custom_jvp(call),
            self._called_back(derivatives[1:], (*shape, self.start.size)),
        )
        lifted.defjvp(lambda primals, tangents: (lifted(*primals), slope(*primals) @ tangents[0]))
        return lifted

    def _differenced(self, function: OnHost, x: np.ndarray, relative: float) -> np.ndarray:
        """Central differences, or one-sided ones of the same order beside a bound."""
        sizes = np.maximum(
            np.abs(x), np.where(self.start == 0, 1, np.minimum(np.abs(self.start), 1))
        )
        spacings = np.minimum(relative * sizes, (self.upper - self.lower) / 4)

        def column(place: int, spacing: float) -> np.ndarray:
            def at(steps: int) -> np.ndarray:
                return np.ravel(
                    function(x + steps * spacing * (np.arange(x.size) == place))
                ).astype(float)

            if spacing == 0:
                return np.zeros_like(at(0))
            if self.lower[place] <= x[place] - spacing and x[place] + spacing <= self.upper[place]:
                return (at(1) - at(-1)) / (2 * spacing)
            side = 1 if x[place] - spacing < self.lower[place] else -1
            return side * (4 * at(side) - at(2 * side) - 3 * at(0)) / (2 * spacing)

        return np.stack([column(*pair) for pair in enumerate(spacings)], axis=-1)
