"""Finds the kinks in a function's jaxpr, and evaluates it with each one rounded off.

A site is one operation with a kink, on however many numbers. Each has its own width, in the units
of its own argument.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.tracing import jaxprs, walker
from epsmd_jax._src.tracing import smooth_functions as smooth

_ALWAYS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k", "eigh", "svd"}
SUSPECTS = _ALWAYS | {"cummax", "cummin", "sign", "sqrt", "pow", "lt", "le", "gt", "ge"}
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# A root of one of these may be a norm.
_SQUARES = ("reduce_sum", "add", "dot_general", "integer_pow", "square")
_KEEPING_SIGN = (
    "reduce_sum",
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "convert_element_type",
    "div",
)


class Smoothed(NamedTuple):
    """A function's value, and for each site how far its argument is from the kink, on average."""

    value: PyTree
    spreads: Array


def smoothed(
    function: Callable[[PyTree], PyTree], x: PyTree, widths: smooth.Width | None
) -> Smoothed:
    """`function(x)` with its kinks rounded. `widths=None` serves where only structure counts."""
    traced, structure = jaxprs.flat_trace(function, x)
    leaves = jax.tree.leaves(x)
    rounder = _Rounder(traced.jaxpr, traced.jaxpr.invars, widths)
    outputs = walker.walk(traced, leaves, rounder.evaluate)
    return Smoothed(
        jax.tree.unflatten(structure, outputs), rounder.stacked_spreads(leaves[0].dtype)
    )


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _mean_size(values: Array) -> Array:
    finite = jnp.isfinite(values)
    return jnp.sum(jnp.where(finite, jnp.abs(values), 0)) / jnp.maximum(
        jnp.sum(finite, dtype=values.dtype), 1
    )


class _Rounder:
    def __init__(self, jaxpr: Any, sources: Sequence[Any], widths: smooth.Width | None) -> None:
        self._varying = jaxprs.reached_from(jaxpr, sources)
        self._needed = jaxprs.needed_by_outputs(jaxpr)
        self._makers = {output: equation for equation in jaxpr.eqns for output in equation.outvars}
        self._margins: dict[Any, Array] = {}  # For a comparison, by how much it holds.
        self._widths = widths
        self._spreads: list[Array] = []

    def stacked_spreads(self, dtype: Any) -> Array:
        return jnp.array([spread.astype(dtype) for spread in self._spreads], dtype)

    def _site(self, distances: Array) -> smooth.Width:
        """Records a site, and gives its width."""
        width = smooth.Width(jnp.ones(()))
        if self._widths is not None:
            width = self._widths._replace(size=self._widths.size[len(self._spreads)])
        self._spreads.append(jax.lax.stop_gradient(_mean_size(distances)))
        return jax.tree.map(lambda number: number.astype(distances.dtype), width)

    def _maker(self, atom: Any) -> Any:
        """The operation behind a value, past those that keep its sign."""
        maker = None if isinstance(atom, core.Literal) else self._makers.get(atom)
        if maker is not None and maker.primitive.name in _KEEPING_SIGN[1:]:
            return self._maker(maker.invars[0])
        return maker

    def _may_be_square(self, atom: Any) -> bool:
        maker = self._maker(atom)
        return maker is not None and maker.primitive.name in _SQUARES

    def _is_sum_of_exponentials(self, atom: Any) -> bool:
        maker = self._maker(atom)
        inner = maker and maker.primitive.name == "reduce_sum" and self._maker(maker.invars[0])
        return bool(inner) and inner.primitive.name == "exp"

    def evaluate(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name, output = equation.primitive.name, equation.outvars[0] if equation.outvars else None
        if output not in self._varying or not self._needed.intersection(equation.outvars):
            return walker.bind(equation, inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        hard, first = list(walker.bind(equation, inputs)), equation.invars[0]
        margin = None if isinstance(first, core.Literal) else self._margins.get(first)
        if name in _COMPARISONS and _is_real(first):
            self._margins[output] = _COMPARISONS[name] * (jnp.asarray(inputs[0]) - inputs[1])
        elif margin is not None and name in ("broadcast_in_dim", "reshape", "squeeze"):
            self._margins[output] = walker.bind(equation, [margin])[0]
        elif margin is not None and name == "select_n" and _is_real(output):
            margin = margin.astype(hard[0].dtype)
            hard[0] = smooth.select(margin, inputs[2], inputs[1], hard[0], self._site(margin))
        elif name in SUSPECTS and all(map(_is_real, equation.invars)) and self._has_kink(equation):
            hard = self._round(equation, [jnp.asarray(value) for value in inputs], hard)
        return hard

    def _has_kink(self, equation: Any) -> bool:
        name, inputs = equation.primitive.name, equation.invars
        if name == "pow":
            return (
                isinstance(inputs[1], core.Literal)
                and inputs[1].val == 0.5
                and self._may_be_square(inputs[0])
            )
        if name == "sqrt":
            return self._may_be_square(inputs[0])
        if name == "abs":  # `logsumexp` has one.
            return not self._is_sum_of_exponentials(inputs[0])
        return inputs[0].aval.size > 0 and (name != "sort" or len(inputs) == 1)

    def _round(self, equation: Any, inputs: list[Array], hard: list[Array]) -> list[Array]:
        name, params, first = equation.primitive.name, equation.params, inputs[0]
        if name == "abs":
            return [smooth.maximum(first, -first, self._site(first))]
        if name == "sign":
            one = jnp.ones_like(first)
            return [smooth.select(first, one, -one, hard[0], self._site(first))]
        if name in ("cummax", "cummin"):
            sign, axis = 1 if name == "cummax" else -1, params["axis"]
            rows = jnp.moveaxis(sign * first, axis, -1)
            rows = smooth.running_maximum(rows, self._site(first - hard[0]), params["reverse"])
            return [sign * jnp.moveaxis(rows, -1, axis)]
        if name in ("max", "min"):
            pick = smooth.maximum if name == "max" else smooth.minimum
            return [pick(first, inputs[1], self._site(first - inputs[1]))]
        if name == "clamp":
            raised = smooth.maximum(inputs[1], first, self._site(inputs[1] - first))
            return [smooth.minimum(raised, inputs[2], self._site(raised - inputs[2]))]
        if name in ("sqrt", "pow"):
            return [smooth.root(first, self._site(hard[0]))]
        if name in ("reduce_max", "reduce_min"):
            sign, axes = 1 if name == "reduce_max" else -1, params["axes"]
            rows = jnp.moveaxis(first, axes, range(-len(axes), 0)).reshape(*hard[0].shape, -1)
            return [sign * smooth.largest(sign * rows, self._site(rows - hard[0][..., None]))]
        if name in ("sort", "top_k"):
            axis = params.get("dimension", params.get("axis", -1))
            rows = jnp.moveaxis(first, axis, -1)
            rows = smooth.sort(rows, self._site(rows - rows[..., :1]))
            rows = rows if name == "sort" else rows[..., ::-1][..., : params["k"]]
            return [jnp.moveaxis(rows, -1, axis), *hard[1:]]
        return self._round_spectrum(equation, hard)

    def _round_spectrum(self, equation: Any, hard: list[Array]) -> list[Array]:
        """Left alone if the vectors are used too, since the values must then match them."""
        place = 1 if equation.primitive.name == "eigh" else 0
        if self._needed.intersection(equation.outvars) != {equation.outvars[place]}:
            return hard
        values = hard[place]
        if place:
            hard[place] = smooth.spectrum(values, self._site(values - values[..., :1]))
        else:  # Singular values are the upper half of a spectrum that is symmetric about zero.
            both = smooth.spectrum(
                jnp.concatenate([-values, values[..., ::-1]], -1), self._site(values)
            )
            hard[place] = both[..., ::-1][..., : values.shape[-1]]
        return hard

    def _scan(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        closed, dtype = equation.params["jaxpr"], jnp.result_type(float)
        if not SUSPECTS & {inner.primitive.name for inner in walker.equations(closed)}:
            return walker.bind(equation, inputs)
        widths = self._widths and self._widths._replace(
            size=self._widths.size[len(self._spreads) :]
        )
        varying = [not isinstance(v, core.Literal) and v in self._varying for v in equation.invars]
        fixed, carried, scanned = walker.scan_inputs(equation, varying)
        varying = [*fixed, *(True for _ in carried), *scanned]

        def body(leaves: list[Array]) -> tuple[list[Array], Array]:
            traced, _ = jaxprs.flat_trace(core.jaxpr_as_fun(closed), *leaves)
            sources = list(filter(_is_real, itertools.compress(traced.jaxpr.invars, varying)))
            rounder = _Rounder(traced.jaxpr, sources, widths)
            return walker.walk(traced, leaves, rounder.evaluate), rounder.stacked_spreads(dtype)

        outputs, spreads = walker.rescan(equation, inputs, body)
        self._spreads.extend(jnp.mean(spreads, axis=0))
        return outputs
