"""Makes JAX functions of NumPy ones: traced where that means the same, and else called back."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.backends.host import on_host
from epsmd_jax._src.backends.programs import program
from epsmd_jax._src.interfaces.from_scipy.differences import Differences, OnHost
from epsmd_jax._src.interfaces.from_scipy.side_effects import watched_call
from epsmd_jax._src.problem.problem import Problem

Lifted = Callable[[Array], Array]

_PROBE_LENGTHS = (0, 1e-2, -1e-2)
_AGREEMENT = 1e-9

_open: dict[int, "Bridge"] = {}


@dataclasses.dataclass
class Bridge:
    """Attributes:
    may_trace: Whether a function may be replaced by what it traces to.
    errors: What the functions raised. The solver sees NaN, and the caller raises it after.
    number: The least that no other open bridge has. A program knows the `callbacks` only by it and
        their places, and so serves new functions of the same shapes too.
    """

    differences: Differences
    may_trace: bool
    errors: list[BaseException] = dataclasses.field(default_factory=list)
    callbacks: list[OnHost] = dataclasses.field(default_factory=list)
    number: int = -1
    _traced: list[tuple[OnHost, Lifted]] = dataclasses.field(default_factory=list)

    def __enter__(self) -> Self:
        self.number = next(n for n in itertools.count() if _open.setdefault(n, self) is self)
        return self

    def __exit__(self, *_: object) -> None:
        del _open[self.number]

    @property
    def start(self) -> np.ndarray:
        return self.differences.start

    def lift(self, function: OnHost, jacobian: Any, differences: Differences) -> Lifted:
        """A vector function that JAX can trace, and differentiate twice."""
        value, keeps_numbers = watched_call(function, self.start)
        is_pure = not keeps_numbers and differences.allows is None
        traced, has_steps = (
            _trace(function, self.start) if self.may_trace and is_pure else (None, False)
        )
        if (
            traced is not None
            and _agree_at(function, traced, self.start)
            and not (
                has_steps and callable(jacobian) and _loses_a_slope(traced, jacobian, self.start)
            )
        ):
            self._traced.append((function, traced))
            return traced
        is_single = np.asarray(value).dtype == np.float32
        spacing = float(np.finfo(np.float32 if is_single else float).eps) ** (1 / 3)

        def first(x: np.ndarray) -> np.ndarray:
            if not callable(jacobian):
                return differences.jacobian(function, x, spacing)
            return _dense(jacobian(x))

        def second(x: np.ndarray) -> np.ndarray:
            direct = None if callable(jacobian) else differences.hessian(function, x, spacing**0.75)
            if direct is not None:
                return direct
            own = dataclasses.replace(differences, step=None)
            # A difference of differences has fewer digits to spend.
            return own.jacobian(first, x, spacing if callable(jacobian) else spacing**0.75)

        return self._called_back([function, first, second], (np.size(value),), differences.allows)

    def is_faithful_near(self, x: np.ndarray) -> bool:
        """A trace differs from NumPy where the function sorts in place, or catches an error."""
        offsets = np.random.default_rng(0).normal(size=x.size) * np.where(x == 0, 1, x)
        probes = (
            np.clip(x + length * offsets, self.differences.lower, self.differences.upper)
            for length in _PROBE_LENGTHS
        )
        return all(_agree_at(*pair, probe) for probe in probes for pair in self._traced)

    def _called_back(
        self, derivatives: list[OnHost], shape: tuple[int, ...], allows: OnHost | None
    ) -> Lifted:
        @functools.lru_cache(maxsize=1)  # A step asks at one point several times.
        def guarded(point: bytes) -> np.ndarray:
            x = np.frombuffer(point).copy()
            try:
                if not self.errors and (allows is None or allows(x)):
                    with jax.enable_x64(True):  # A callback may have a thread of its own.
                        return np.reshape(derivatives[0](x), shape).astype(float)
            except Exception as error:
                self.errors.append(error)
            return np.full(shape, np.nan)

        place = len(self.callbacks)
        self.callbacks.append(lambda x: guarded(x.tobytes()))
        forward = functools.partial(_call_back, self.number, place)

        def call(x: Array) -> Array:
            return on_host(forward, shape, x)

        if len(derivatives) == 1:
            return call
        lifted = jax.custom_jvp(call)
        slope = self._called_back(derivatives[1:], (*shape, self.start.size), allows)
        lifted.defjvp(lambda primals, tangents: (lifted(*primals), slope(*primals) @ tangents[0]))
        return lifted


def _call_back(bridge: int, place: int, x: np.ndarray) -> np.ndarray:
    return _open[bridge].callbacks[place](x)


def _trace(function: Callable[[Any], Any], start: np.ndarray) -> tuple[Lifted | None, bool]:
    """And whether it rounds or counts. The user's code runs only this once on tracers."""
    try:
        with warnings.catch_warnings(action="error"):
            jaxpr = jax.make_jaxpr(lambda x: jnp.ravel(jnp.asarray(function(x), float)))(start)

        def traced(x: Array) -> Array:
            return walker.walk(jaxpr, [x], walker.bind)[0]

        jax.eval_shape(jax.jacrev(traced), start)
    except Exception:
        return None, False
    return traced, not jaxprs.PIECEWISE_CONSTANT.isdisjoint(
        map(jaxprs.name_of, walker.equations(jaxpr))
    )


@program(few_steps=True)
def value_of(problem: Any, x: Array) -> Array:
    """A function's value, from inside a `Problem` so that nothing is compiled."""
    return problem.objective(x)


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _loses_a_slope(traced: Lifted, jacobian: OnHost, x: np.ndarray) -> bool:
    """As a function that rounds or counts does, where the user's `jac` has one."""
    found = np.ravel(value_of(Problem(jax.jacrev(traced)), x))
    return bool(np.any((found == 0) & (np.ravel(_dense(jacobian(x.copy()))) != 0)))


def _agree_at(function: OnHost, traced: Lifted, x: np.ndarray) -> bool:
    found = np.asarray(value_of(Problem(traced), x))
    try:
        with np.errstate(all="ignore"):
            true = np.ravel(function(x.copy())).astype(float)
    except Exception:
        return False
    floor = _AGREEMENT * np.max(
        np.abs(true), initial=min(1, np.abs(x).max()), where=np.isfinite(true)
    )
    return true.shape == found.shape and np.allclose(found, true, 0, floor, equal_nan=True)
