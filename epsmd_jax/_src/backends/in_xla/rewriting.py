"""Rewrites a jaxpr equation by equation, which is ten times quicker than tracing it again."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.backends.in_xla import convolutions, reductions

# From an equation to a function that computes its one output in a better way, or to `None`.
Replacement = Callable[[Any], Callable[..., Any] | None]

_REWRITTEN_INSIDE = ("jit", "closed_call", "scan", "while", "cond")
_NEUTRAL = {"and": 1, "or": 0, "mul": 1}


def for_cpu(equation: Any) -> Callable[..., Any] | None:
    return reductions.written_out(equation) or convolutions.laid_out(equation)


def rewritten(program: Any) -> Any:
    """A closed jaxpr for the default device that computes the same, with the same derivatives."""
    is_cpu = jax.default_backend() == "cpu"
    return _Rewrite(for_cpu, is_flat=False).body(program) if is_cpu else program


def flattened(program: Any, replacement: Replacement = lambda _: None) -> Any:
    """With calls inlined, and no work repeated or unused. It loses its custom derivatives."""
    return jaxprs.pruned(_Rewrite(replacement, is_flat=True).body(program))


class _Rewrite:
    def __init__(self, replacement: Replacement, is_flat: bool) -> None:
        self.replacement, self.is_flat = replacement, is_flat
        self._traces: dict[Hashable, Any] = {}

    def body(self, program: Any) -> Any:
        jaxpr, block = program.jaxpr, _Block(self)
        # The effects of a mutable array name its variable, which a rewrite would replace.
        if any(hasattr(effect, "input") for e in jaxpr.eqns for effect in e.effects):
            return program
        outputs = block.inline(jaxpr, jaxpr.invars, jaxpr.constvars)
        return program.replace(jaxpr=jaxpr.replace(eqns=block.equations, outvars=outputs))

    def trace(self, function: Callable[..., Any], equation: Any) -> Any:
        kinds = [atom.aval for atom in equation.invars]
        key = equation.primitive, repr(equation.params), *kinds
        if key not in self._traces:
            with jax.numpy_dtype_promotion("standard"):
                self._traces[key] = jax.make_jaxpr(function)(*kinds)
        return self._traces[key]


class _Block:
    """The equations of one new jaxpr. It is a rule for the walker, whose values are atoms."""

    def __init__(self, rewrite: _Rewrite) -> None:
        self.equations: list[Any] = []
        self._rewrite, self._replaces = rewrite, True
        self._append_once = jaxprs.merging(self._append)

    def inline(self, program: Any, inputs: Sequence[Any], constants: Any = ()) -> list[Any]:
        outputs = walker.walk(program, inputs, self, constants)
        return _atoms(walker.opened(program)[0].outvars, outputs)

    def __call__(self, equation: Any, given: list[Any]) -> Sequence[Any]:
        rewrite, inputs = self._rewrite, _atoms(equation.invars, given)
        if self._replaces and (better := rewrite.replacement(equation)):
            self._replaces = False
            outputs = self.inline(rewrite.trace(better, equation), inputs)
            self._replaces = True
            return outputs
        if not rewrite.is_flat:
            return self._append(equation, inputs)
        called = walker.callee(equation, inputs)
        if called and _can_be_inlined(*walker.opened(called[0])) and not _has_settings(equation):
            return self.inline(*called)
        if (known := _known(equation, inputs)) is not None:
            return [known]
        return self._append_once(equation, inputs)

    def _append(self, equation: Any, inputs: list[Any]) -> list[Any]:
        params = equation.params
        if equation.primitive.name in _REWRITTEN_INSIDE:
            names = walker.BODIES[equation.primitive.name]
            params = params | {n: jax.tree.map(self._rewrite.body, params[n]) for n in names}
        outputs = [core.Var(variable.aval) for variable in equation.outvars]
        self.equations.append(equation.replace(inputs, outputs, params=params))
        return outputs


def _atoms(originals: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    pairs = zip(originals, values, strict=True)
    return [old if isinstance(old, core.Literal) else new for old, new in pairs]


def _can_be_inlined(jaxpr: Any, constants: Sequence[Any]) -> bool:
    """JAX expands its high-level primitives only in a jaxpr that is marked as holding some."""
    return not constants and not jaxpr.is_high


def _has_settings(equation: Any) -> bool:
    """Whether a call says how to shard its arrays, or touches mutable ones."""
    shardings = (
        *equation.params.get("in_shardings", ()),
        *equation.params.get("out_shardings", ()),
    )
    return any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings) or any(
        hasattr(effect, "input")
        for inner in core.jaxprs_in_params(equation.params)
        for own in inner.eqns
        for effect in own.effects
    )


def _known(equation: Any, inputs: list[Any]) -> Any:
    """The atom that an equation amounts to, if it needs no work."""
    name = equation.primitive.name
    if name == "stop_gradient":
        return inputs[0]
    if name == "select_n" and all(case is inputs[1] for case in inputs[2:]):
        return inputs[1]
    if name == "select_n" and isinstance(inputs[0], core.Literal) and len(inputs) == 3:
        return inputs[1 + int(inputs[0].val)]
    if name == "concatenate" and len(parts := [a for a in inputs if a.aval.size]) == 1:
        return parts[0]
    if name in _NEUTRAL:
        for one, other in (inputs, inputs[::-1]):
            is_neutral = isinstance(one, core.Literal) and one.val == _NEUTRAL[name]
            is_mask = name == "and" and one.aval.dtype != bool
            if is_neutral and not is_mask and other.aval == equation.outvars[0].aval:
                return other
    if name == "convert_element_type":
        (source,), kind = inputs, equation.outvars[0].aval
        if source.aval == kind:
            return source
        is_plain = (
            kind.dtype in map(np.dtype, "fd") or source.aval.dtype.kind == kind.dtype.kind == "i"
        )
        if isinstance(source, core.Literal) and is_plain and not (kind.weak_type or kind.shape):
            with np.errstate(all="ignore"):
                return core.Literal(np.asarray(source.val).astype(kind.dtype), kind)
    return None
