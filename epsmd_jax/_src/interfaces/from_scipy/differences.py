"""Finite differences of a NumPy function, for variables of any size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

OnHost = Callable[[np.ndarray], Any]

_SMALL = 1e-3  # Below this size, a variable may only be passing through zero.
_RUNGS = 6
_WIDER = 1e3


@dataclasses.dataclass(frozen=True)
class Differences:
    """Attributes:
    allows: Whether a point may be visited, if there is any choice.
    step: The user's own, for each variable; it is relative to x if `is_relative`.
    """

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    allows: Callable[[np.ndarray], bool] | None = None
    step: Any = None
    is_relative: bool = False

    def jacobian(self, function: OnHost, x: np.ndarray, relative: float) -> np.ndarray:
        def value(point: np.ndarray) -> np.ndarray:
            return np.ravel(function(point)).astype(float)

        here = value(x.copy())
        least = np.where(self.start == 0, 1, np.minimum(np.abs(self.start), 1))
        sizes, columns = np.maximum(np.abs(x), least), []
        if self.step is not None:
            steps = np.abs(self.step) * (sizes if self.is_relative else np.ones(x.size))
            return np.stack([self._fit(value, x, here, *p)[0] for p in enumerate(steps)], -1)
        for widening in (1, _WIDER):
            columns = [
                self._fit(value, x, here, place, widening * relative * size)[0]
                if size >= _SMALL
                else self._by_trial(value, x, here, place, relative, size)
                for place, size in enumerate(sizes)
            ]
            # Far from the answer, a large value can swallow every step.
            if np.any(columns) or not np.any(here):
                break
        return np.stack(columns, -1)

    def _fit(
        self, value: OnHost, x: np.ndarray, here: np.ndarray, place: int, spacing: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope and curvature of a parabola; it is one-sided beside a bound."""
        spacing = min(spacing, (self.upper[place] - self.lower[place]) / 4)
        if spacing == 0:
            return 0 * here, 0 * here

        def point(steps: int) -> np.ndarray:
            return x + steps * spacing * (np.arange(x.size) == place)

        sides = [
            pair
            for pair in ((1, -1), (1, 2), (-1, -2))
            if all(self.lower[place] <= point(n)[place] <= self.upper[place] for n in pair)
        ] or [(1, -1)]
        allows = self.allows or (lambda _: True)
        a, b = next((pair for pair in sides if all(allows(point(n)) for n in pair)), sides[0])
        first, second = ((value(point(n)) - here) / (n * spacing) for n in (a, b))
        return (a * second - b * first) / (a - b), 2 * (first - second) / ((a - b) * spacing)

    def _by_trial(
        self,
        value: OnHost,
        x: np.ndarray,
        here: np.ndarray,
        place: int,
        relative: float,
        size: float,
    ) -> np.ndarray:
        """Of steps from the variable's size to one's, that whose parabola best fits the next."""
        spacings = relative * np.geomspace(1, size / 10, _RUNGS)

        def fit(spacing: float) -> tuple[np.ndarray, np.ndarray]:
            try:
                return self._fit(value, x, here, place, spacing)
            except (ArithmeticError, ValueError):
                if spacing <= spacings[-2]:
                    raise
                return here + np.nan, here + np.nan  # A wide step left the function's domain.

        with np.errstate(all="ignore"):
            slopes, bends = np.swapaxes([fit(spacing) for spacing in spacings], 0, 1)
            reach = spacings[1:, None]
            misfits = np.abs(np.diff(slopes, axis=0)) + reach * np.abs(np.diff(bends, axis=0))
            misfits /= np.abs(slopes[1:]) + reach * np.abs(bends[1:])
        best = np.argmin(np.nan_to_num(misfits, nan=np.inf), axis=0)
        best = np.where(np.isnan(slopes[best, np.arange(here.size)]), -1, best)
        return slopes[best, np.arange(here.size)]
