"""`jit` for our entrances: numbers are traced, and all else selects the compiled program."""

import collections
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from epsmd_jax._src.support.snapshots import Snapshot, watching
from epsmd_jax._src.support.staging import is_number, is_traced
from epsmd_jax._src.tracing.manual_axes import on_each_device
from epsmd_jax._src.tracing.meshes import with_automatic_sharding

Output = TypeVar("Output")

# A solver is hundreds of tiny kernels, which XLA's older CPU emitter compiles twice as fast.
_QUICK_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# Each program holds a few hundred memory maps, and a process may have only so many.
_MOST_PROGRAMS = 64

_programs: collections.OrderedDict[Hashable, "_Program"] = collections.OrderedDict()


def is_staging() -> bool:
    """Whether operations here are being recorded for a compiler, and not run."""
    return is_traced(jax.lax.stop_gradient(jnp.zeros((), bool)) | False)


@functools.cache
def _can_compile_quickly() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0).lower().compile(_QUICK_COMPILE)
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA have dropped the option.
        return False
    return True


class _Program:
    """A compiled function that holds none of the user's, and is dropped when one of them is."""

    def __init__(self, key: Hashable, name: str, objects: list[Any]) -> None:
        # `pop` takes the dead reference as its default.
        forget = functools.partial(_programs.pop, key)
        self._watchers = [weakref.ref(o, forget) for o in objects]
        self._current = current = threading.local()

        def traced(numbers: list[Any]) -> Any:
            # Counts and flags mix with floats throughout, at the floats' precision.
            with jax.numpy_dtype_promotion("standard"):
                return with_automatic_sharding(
                    functools.partial(on_each_device, current.function), numbers
                )

        traced.__name__ = name
        self._plain = plain = jax.jit(traced)
        self._quick = jax.jit(lambda numbers: plain(numbers), compiler_options=_QUICK_COMPILE)

    def __call__(self, function: Callable[[list[Any]], Output], numbers: list[Any]) -> Output:
        self._current.function = function
        try:
            if not is_staging() and _can_compile_quickly():
                try:
                    return self._quick(numbers)
                except ValueError as error:  # Only the outermost `jit` may have options.
                    if "compiler_options" not in str(error):
                        raise
            return self._plain(numbers)
        finally:
            self._current.function = None


def jit_numbers(function: Callable[..., Output]) -> Callable[..., Output]:
    """`jax.jit` that traces the numbers among the arguments and holds every other leaf static."""

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Output:
        with watching() as objects:
            leaves, outline = jax.tree.flatten(arguments)
            others = tuple(None if is_number(leaf) else Snapshot(leaf) for leaf in leaves)
        key = function, outline, others

        def call(numbers: list[Any]) -> Output:
            merged = [leaf if n is None else n for n, leaf in zip(numbers, leaves, strict=True)]
            return function(*jax.tree.unflatten(jax.tree.structure(arguments), merged))

        program = _programs.pop(key, None) or _Program(key, function.__name__, objects)
        _programs[key] = program
        while len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
        return program(call, [leaf if is_number(leaf) else None for leaf in leaves])

    return wrapper
