"""An inner `solve` in a plain call. All who use it share one program, and its last answers."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from epsmd_jax._src.backends.fingerprint import digest, fingerprint
from epsmd_jax._src.backends.in_numpy.pieces import to_jax
from epsmd_jax._src.backends.in_xla import whole_run
from epsmd_jax._src.backends.in_xla.compiling import outermost_jit
from epsmd_jax._src.support.staging import is_key

_MEMBERS_AT_ONCE, _LARGEST_COPIED = 64, 1024
# A step asks for the same second stages for its values, its gradients and its Hessian.
_MOST_KEPT = 64


class _Program:
    def __init__(self, member: Any, batched: tuple[bool, ...]) -> None:
        def piece(*arrays: Any) -> list[Any]:
            inputs = [to_jax(a, k.dtype) for a, k in zip(arrays, member.in_avals, strict=True)]
            outputs = whole_run.on_batch(member, inputs, batched, _MEMBERS_AT_ONCE)
            return [jax.random.key_data(a) if is_key(a) else a for a in outputs]

        self._run = outermost_jit(piece, is_piece=True)
        self._answers = collections.OrderedDict[Hashable, list[Any]]()

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        key = tuple(map(digest, inputs))
        answer = self._answers[key] = self._answers.pop(key, []) or self._run(*inputs)
        if len(self._answers) > _MOST_KEPT:
            self._answers.popitem(last=False)
        return answer


def inner_runs(equation: Any, compiled: dict[Hashable, Any]) -> Callable[..., list[Any]]:
    member, size, own = (equation.params[name] for name in ("member", "size", "batched"))
    kinds = zip(own, member.in_avals, strict=True)
    batched = tuple(flag or kind.size <= _LARGEST_COPIED for flag, kind in kinds)
    key = fingerprint(member, with_rules=False), batched
    program = compiled[key] = compiled.get(key) or _Program(member, batched)

    def part(first: int, arrays: Sequence[Any]) -> list[Any]:
        places = np.minimum(np.arange(first, first + _MEMBERS_AT_ONCE), (size or 1) - 1)
        inputs = [
            a[places] if is_own else np.repeat(a[None], places.size, 0) if flag else a
            for a, is_own, flag in zip(map(np.asarray, arrays), own, batched, strict=True)
        ]
        outputs = program(inputs)
        return [np.asarray(outputs[place]) for place in equation.params["wanted"]]

    def on_all(*arrays: Any) -> list[Any]:
        parts = [part(first, arrays) for first in range(0, size or 1, _MEMBERS_AT_ONCE)]
        whole = (np.concatenate(column) for column in zip(*parts, strict=True))
        return [a[0] if size is None else a[:size] for a in whole]

    return on_all
