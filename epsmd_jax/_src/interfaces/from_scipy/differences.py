"""Finite differences of a NumPy function, for variables of any size."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

OnHost = Callable[[np.ndarray], Any]

_SMALL = 1e-3  # Below this size, a variable may only be passing through zero.
_RUNGS = 6
_WIDER = 1e3


def _flat(function: OnHost) -> OnHost:
    return lambda point: np.array(function(point), float).ravel()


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

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(
            np.abs(x), np.where(self.start == 0, 1, np.minimum(np.abs(self.start), 1))
        )

    def hessian(self, function: OnHost, x: np.ndarray, relative: float) -> np.ndarray | None:
        """From one more value for each pair of variables; `None` if the steps need more care."""
        sizes, value = self._sizes(x), _flat(function)
        steps = np.where(x + 2 * relative * sizes <= self.upper, 1, -1) * relative * sizes
        if self.allows or self.step is not None or sizes.min() < _SMALL:
            return None
        if np.any(x + 2 * steps < self.lower):
            return None
        here, moves = value(x.copy()), np.diag(steps)
        singles = [value(x + move) for move in moves]
        matrix = np.empty((here.size, x.size, x.size))
        for i, j in itertools.combinations_with_replacement(range(x.size), 2):
            bend = (value(x + moves[i] + moves[j]) - singles[i]) - (singles[j] - here)
            matrix[:, i, j] = matrix[:, j, i] = bend / (steps[i] * steps[j])
        return matrix

    def jacobian(self, function: OnHost, x: np.ndarray, relative: float) -> np.ndarray:
        value, sizes = _flat(function), self._sizes(x)
        here = value(x.copy())
        if self.step is not None:
            steps = np.abs(self.step) * (sizes if self.is_relative else np.ones(x.size))
            return np.stack([self._fit(value, x, here, *p)[0] for p in enumerate(steps)], -1)
        for widening in (1, _WIDER):
            fits = [
                self._fit(value, x, here, place, widening * relative * size)
                if size >= _SMALL
                else self._by_trial(value, x, here, place, relative, size)
                for place, size in enumerate(sizes)
            ]
            # Far from the answer, a large value can swallow every step. At it, a curvature shows.
            if np.any(fits) or not np.any(here):
                break
        return np.stack([slope for slope, _ in fits], -1)

    def _fit(
        self, value: OnHost, x: np.ndarray, here: np.ndarray, place: int, spacing: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope and curvature of a parabola; it is one-sided beside a bound."""
        spacing = min(spacing, (self.upper[place] - self.lower[place]) / 4)
        if spacing == 0:
            return 0 * here, 0 * here

        def point(steps: int) -> np.ndarray:
            moved = x.copy()
            moved[place] = min(
                max(x[place] + steps * spacing, self.lower[place]), self.upper[place]
            )
            return moved

        below, above = x[place] - self.lower[place], self.upper[place] - x[place]
        pairs = ((1, -1), 1, 1), ((1, 2), 0, 2), ((-1, -2), 2, 0)
        sides = [p for p, low, high in pairs if below >= low * spacing and above >= high * spacing]
        sides = sides or [(1, -1)]
        a, b = sides[0]
        if (allows := self.allows) is not None:
            a, b = next((pair for pair in sides if all(allows(point(n)) for n in pair)), (a, b))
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
    ) -> tuple[np.ndarray, np.ndarray]:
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
        return slopes[best, np.arange(here.size)], bends[best, np.arange(here.size)]
