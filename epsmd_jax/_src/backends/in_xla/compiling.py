"""`jit` that asks XLA for a quick compile, where it may."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# A solver is hundreds of tiny kernels, which XLA's older CPU emitter compiles twice as fast.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# At higher levels LLVM takes a second to unroll the loop behind random bits, and gains little.
_FOR_A_PIECE = {"xla_backend_optimization_level": 1}


@functools.cache
def _has_quick_emitter() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA have dropped the option.
        return False
    return True


def outermost_jit(function: Callable[..., Any], is_piece: bool = False) -> Callable[..., Any]:
    """Only the outermost `jit` may have options."""
    options = (_QUICK if _has_quick_emitter() else {}) | (_FOR_A_PIECE if is_piece else {})
    return jax.jit(function, compiler_options=options or None)
