"""Functions that are sampled, or differentiated through a surrogate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem import outputs
from epsmd_jax._src.support import PyTree, checks
from epsmd_jax._src.support.staging import Node, is_number, is_staging
from epsmd_jax._src.support.tangents import with_slope_of


def _require_function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function; got {value!r}.")


@dataclasses.dataclass(frozen=True, eq=False)
class Expectation(Node):
    """The mean of `fn(x, sample(key), *args)` over keys: the paper's `E[F(x; ω)]`.

    Every `Expectation` of a problem gets the same key in a step, so two that share `sample` see
    the same ω.

    The default method gives `sample` scrambled Sobol bits in place of random ones. Each draw has
    the same distribution, and their mean is far more accurate. With `independent=True` on any
    `Expectation` of a problem, all its draws are independent instead.

    >>> noisy = ep.Expectation(lambda x, noise: (x - noise) ** 2, jax.random.normal)
    """

    fn: Callable[..., PyTree]
    sample: Callable[[Array], PyTree]
    _: dataclasses.KW_ONLY
    independent: bool = False

    _static = ("independent",)
    _code = ("fn", "sample")

    def __post_init__(self) -> None:
        _require_function("Expectation's `fn`", self.fn)
        _require_function("Expectation's `sample`", self.sample)

    def _invoke(self, name: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        return outputs.drawn(function, *args) if name == "sample" else function(*args, **kwargs)


@dataclasses.dataclass(frozen=True, eq=False)
class Minibatch(Node):
    """`fn(x, *args)` on `size` random rows of every array in `args`; scalars pass whole.

    `fn` should be a mean over rows, since its value on all rows counts as the exact one. Rows are
    drawn with replacement, and functions of equal `size` see the same rows in a step. A `size`
    that covers the data takes all of it.

    >>> loss = ep.Minibatch(lambda w, inputs, targets: jnp.mean((inputs @ w - targets) ** 2), 32)
    """

    fn: Callable[..., PyTree]
    size: int

    _static = ("size",)
    _code = ("fn",)

    def __post_init__(self) -> None:
        _require_function(f"{type(self).__name__}'s `fn`", self.fn)
        vars(self).update(size=checks.require_count("size", self.size, 1))


@dataclasses.dataclass(frozen=True, eq=False)
class PerRow(Minibatch):
    """A constraint for every row of `args`: `fn(x, *args)` returns a value for each row given.

    Use it as `ineq` or `eq`. With an optimiser a step sees `size` random rows. The default method
    works on a set of at least that many, which it exchanges for violated ones. The answer is tested
    on all rows, and has a multiplier for each.

    >>> covers = ep.PerRow(lambda radius, points: jnp.abs(points) - radius, 32)
    """


Oracle = Callable[..., PyTree] | Expectation | Minibatch


def _has_rows(leaf: Any) -> bool:
    return is_number(leaf) and jnp.ndim(leaf) > 0


def count_rows(args: tuple[Any, ...]) -> int:
    lengths = {
        f"args{jax.tree_util.keystr(path)}": len(leaf)
        for path, leaf in jax.tree.leaves_with_path(args)
        if _has_rows(leaf)
    }
    if not lengths or 0 in lengths.values():
        raise ValueError("Minibatch found no rows to draw from; pass the data as `args=(...)`.")
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"Minibatch needs every array in `args` to have the same length, but got {lengths}. "
            "Close over an array that is not data, or pass a mask in place of a subset."
        )
    return next(iter(lengths.values()))


def take_rows(args: tuple[Any, ...], rows: Array) -> tuple[Any, ...]:
    def take(leaf: Any) -> Any:
        return jnp.asarray(leaf).at[rows].get(mode="promise_in_bounds") if _has_rows(leaf) else leaf

    return jax.tree.map(take, args)


def with_surrogate(exact: PyTree, smooth: PyTree) -> PyTree:
    """The value of `exact` with the derivative of `smooth`, for constraints on counts.

    An optimiser follows `smooth`; feasibility is judged, and restored, on `exact`. Where `exact`
    counts comparisons over rows or draws, the last steps follow a kernel on those. The two should
    be in the same units and rise together.

    >>> def positive_rate(scores):
    ...     return ep.with_surrogate(jnp.mean(scores > 0), jnp.mean(jax.nn.sigmoid(scores)))
    >>> value, slope = jax.value_and_grad(positive_rate)(jnp.zeros(1))
    >>> print(value, slope)
    0.0 [0.25]
    """

    def combine(value: Array, surrogate: Array) -> Array:
        return _with_surrogate(jnp.asarray(value, surrogate.dtype), surrogate)

    try:
        exact, smooth = jax.tree.map(jnp.asarray, (exact, smooth))
    except TypeError as error:
        raise TypeError("`with_surrogate` takes values, not functions: call both first.") from error
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(smooth)):
        raise TypeError(
            "`smooth` must be a float with a derivative. The order is `with_surrogate(exact, "
            "smooth)`: the count comes first."
        )
    return jax.tree.map(combine, exact, smooth)


@jax.jit
def _with_surrogate(value: Array, surrogate: Array) -> Array:
    """Compiled apart, so that it shows by name in a jaxpr."""
    return with_slope_of(value, surrogate)


def unrounded(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, with its kinks and jumps left as they are.

    The default method smooths every kink that it finds. Wrap a function whose kinks lie far from
    the answer, or whose branches join smoothly, to spare the steps that smoothing takes.

    >>> huber = ep.unrounded(lambda r: jnp.where(jnp.abs(r) < 1, r**2 / 2, jnp.abs(r) - 0.5))
    >>> print(huber(3.0))
    2.5
    """
    _require_function("`fn`", fn)

    @functools.wraps(fn)
    def marked(*args: Any, **kwargs: Any) -> PyTree:
        def _unrounded() -> PyTree:
            return fn(*args, **kwargs)

        # Compiled apart, it shows by name in a jaxpr.
        return jax.jit(_unrounded)() if is_staging() else _unrounded()

    return marked
