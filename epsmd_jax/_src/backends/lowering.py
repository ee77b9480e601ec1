"""Turns a traced program into a function. Nothing above this knows which back end runs it."""

from collections.abc import Callable
from typing import Any

import jax

from epsmd_jax._src.backends import jaxprs, recording, walker
from epsmd_jax._src.backends.in_numpy.running import in_numpy
from epsmd_jax._src.backends.in_xla.compiling import outermost_jit
from epsmd_jax._src.backends.in_xla.rewriting import rewritten
from epsmd_jax._src.support.staging import is_staging

# From the program's inputs, and the values for its holes, to its outputs.
Lowered = Callable[[list[Any], list[Any]], list[Any]]


def lower(program: Any, name: str, to_numpy: bool, runs: int) -> Lowered:
    """`runs` is how often it is usually called for one problem."""
    if to_numpy:
        return in_numpy(program, runs)
    program = rewritten(jaxprs.pruned(program))

    def flat(numbers: list[Any], fillings: list[Any]) -> list[Any]:
        with jax.numpy_dtype_promotion("standard"):
            return walker.walk(program, numbers, recording.filling(fillings, walker.bind))

    flat.__name__ = name
    inner, outermost = jax.jit(flat), outermost_jit(flat)

    def compiled(numbers: list[Any], fillings: list[Any]) -> list[Any]:
        if not is_staging():
            try:
                return outermost(numbers, fillings)
            except ValueError as error:  # A transformation may yet put it inside a `jit`.
                if "compiler_options" not in str(error):
                    raise
        return inner(numbers, fillings)

    return compiled
