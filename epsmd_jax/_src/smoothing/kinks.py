"""Finds the kinks in a function's jaxpr, and evaluates it with each one smoothed.

A site is one operation with a kink, on however many numbers. Every value is carried twice, true and
smoothed. Counts, indices and truths are made from the true one, so smoothing never changes what a
function means.
"""

import dataclasses
import enum
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.smoothing import continuity, truths
from epsmd_jax._src.smoothing import smooth_functions as smooth
from epsmd_jax._src.smoothing.continuity import COMPARISONS, is_real
from epsmd_jax._src.smoothing.kink_rules import RULES
from epsmd_jax._src.smoothing.smooth_functions import Width
from epsmd_jax._src.support import PyTree

SUSPECTS = {*RULES, *COMPARISONS, jaxprs.SURROGATE, jaxprs.STAGE_WIDTH}
# The functions in these files of JAX are smooth, though their code has branches.
_SMOOTH_LIBRARY = ("scipy/special.py", "scipy/linalg.py", "ops/special.py")
_KEEPING_SQUARES = (
    *continuity.REARRANGING,
    *("add", "convert_element_type", "cumsum", "div", "mul", "reduce_sum", "select_n"),
)
_ARITHMETIC = (
    *continuity.REARRANGING,
    *("abs", "add", "div", "max", "min", "mul", "neg", "reduce_sum", "sub"),
    *("concatenate", "slice", "stack"),
)
_TURNS_MEASURED = 8


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["distances", "jumps"],
    meta_fields=["shape", "is_count"],
)
@dataclasses.dataclass(frozen=True)
class Site:
    """Attributes:
    distances: Of each entry from its kink, with a leading axis for each `scan` around it.
    jumps: If it chooses between two branches, their difference.
    shape: That of its widths.
    is_count: Whether neither branch varies, as when a truth becomes a number.
    """

    distances: Array
    jumps: Array | None
    shape: tuple[int, ...]
    is_count: bool = False


class _Origin(enum.Flag):
    """How a value came by its steps: from counts, which have a kernel, or in some other way."""

    SMOOTH = 0
    COUNT = enum.auto()
    OTHER = enum.auto()


class _Value(NamedTuple):
    hard: Any
    soft: Any
    margin: Any = None  # For a comparison, by how much it holds.
    is_square: bool = False  # Its root may then be a norm.
    detached_from: Any = None
    count: Any = None  # For a whole number that counts truths, the smooth one.
    origin: _Origin = _Origin.SMOOTH
    logic: Any = None  # For a truth made of others, the equation and its inputs.
    branches: Any = None  # For a gate: what it is if its comparison fails, and if it holds.

    @property
    def is_counted(self) -> bool:
        return self.origin == _Origin.COUNT


def sites_of(
    function: Callable[[PyTree], PyTree], x: PyTree, fewest: int
) -> tuple[PyTree, list[Site]]:
    """`function(x)` with sharp kinks, and its sites. Comparisons that are used as numbers are one,
    from `fewest` at a time. A `with_surrogate` of anything else gives its smooth value."""
    smoother = Smoother(None, fewest)
    return smoother.call(function, x)[0], smoother.sites


def smoothed(
    function: Callable[[PyTree], PyTree], x: PyTree, widths: Sequence[Width], fewest: int
) -> tuple[PyTree, PyTree]:
    """`function(x)` as `sites_of` gives it, and with its kinks smoothed."""
    return Smoother(widths, fewest).call(function, x)


def fitted(array: Array, shape: tuple[int, ...]) -> Array:
    """The mean over the leading axes that `shape` lacks, and over those of another length."""
    array = jnp.expand_dims(array, range(len(shape) - array.ndim))
    extra = array.ndim - len(shape)
    axes = [i for i, n in enumerate(array.shape) if i < extra or n not in (1, shape[i - extra])]
    array = jnp.mean(array, axes, keepdims=True) if axes else array
    return array.reshape(array.shape[extra:])


def _as_value(given: Any) -> _Value:
    return given if isinstance(given, _Value) else _Value(given, given)


def _name(equation: Any) -> str:
    """That of a call or of a function with a derivative rule, if it means something here."""
    name = jaxprs.name_of(equation)
    if name == "custom_jvp_call":
        called = walker.function_name(equation.params["call_jaxpr"])
        return "jit" if called in ("relu", "relu6") else name  # Their bodies define them.
    if equation.params.get("name") != "_interp":
        return name
    source = walker.opened(equation.params["jaxpr"])[0].debug_info.func_filename or ""
    return "_interp" if source.endswith("lax_numpy.py") else name


def _is_from_smooth_library(equation: Any) -> bool:
    traceback = equation.source_info.traceback
    frames = traceback.raw_frames()[0] if traceback else ()
    # JAX reuses a trace, so the frames beyond its start may be another caller's.
    own = itertools.takewhile(lambda code: not code.co_name.startswith("trace_to_"), frames)
    return any(code.co_filename.replace("\\", "/").endswith(_SMOOTH_LIBRARY) for code in own)


def _has_suspects(equation: Any) -> bool:
    return any(_name(one) in SUSPECTS and is_real(one.invars[0]) for one in walker.within(equation))


def _narrowed(value: _Value) -> Any:
    if value.soft is value.hard:
        return value.soft
    return jnp.asarray(value.soft, jnp.result_type(value.hard))


def _bind_soft(equation: Any, inputs: list[_Value]) -> Sequence[Any]:
    """JAX averages truths in float32. Their smooth twin keeps x's precision as far as it can."""
    softs, name = [value.soft for value in inputs], equation.primitive.name
    if name == "convert_element_type" and equation.params["new_dtype"] == np.float64:
        return walker.bind(equation, softs)
    if name in _ARITHMETIC and all(map(is_real, equation.invars)):
        dtype = functools.reduce(np.promote_types, map(jnp.result_type, softs))
        if dtype != equation.invars[0].aval.dtype:
            return walker.bind(equation, [jnp.asarray(soft, dtype) for soft in softs])
    return walker.bind(equation, list(map(_narrowed, inputs)))


def _bind(equation: Any, inputs: list[_Value]) -> list[_Value]:
    hard = soft = walker.bind(equation, [value.hard for value in inputs])
    if any(v.soft is not v.hard for v in inputs) and not continuity.is_discrete(equation):
        soft = _bind_soft(equation, inputs)
    origin = functools.reduce(operator.or_, (value.origin for value in inputs), _Origin.SMOOTH)
    return [_Value(*pair, origin=origin) for pair in zip(hard, soft, strict=True)]


def _gate(equation: Any, inputs: list[_Value]) -> _Value:
    output = _bind(equation, inputs)[0]
    truth = next((value for value in inputs if value.margin is not None), None)
    if truth is None:
        return output
    branches = truth.branches or [jnp.full_like(truth.hard, side) for side in (False, True)]
    sides = (
        [side if value is truth else _narrowed(value) for value in inputs] for side in branches
    )
    return output._replace(
        margin=truth.margin, branches=[walker.bind(equation, given)[0] for given in sides]
    )


def _is_square(equation: Any, inputs: list[_Value], varies: list[bool]) -> bool:
    name = equation.primitive.name
    if name in ("mul", "dot_general") and all(varies):
        return equation.invars[0].aval.size > 1 or inputs[0].hard is inputs[1].hard
    return name in ("integer_pow", "square") or (
        name in _KEEPING_SQUARES and any(value.is_square for value in inputs)
    )


def _has_kink(equation: Any, inputs: list[_Value], needed: list[bool]) -> bool:
    name, atoms = _name(equation), equation.invars
    if name == "pow" and not (isinstance(atoms[1], core.Literal) and atoms[1].val == 0.5):
        return False
    if name in ("sqrt", "pow"):
        return inputs[0].is_square
    if name in ("eigh", "svd") and (sum(needed) > 1 or not needed[name == "eigh"]):
        return False  # The values must match the vectors.
    return name in RULES and atoms[0].aval.size > 0 and all(map(is_real, atoms))


class Smoother:
    """Without widths it smooths nothing, and records the sites."""

    def __init__(self, widths: Sequence[Width] | None, fewest: int) -> None:
        self._fewest = fewest
        self.sites: list[Site] = []
        self._widths, self._number = widths, 0

    def call(self, function: Callable[[PyTree], PyTree], x: PyTree) -> tuple[PyTree, PyTree]:
        traced, shape = jax.make_jaxpr(function, return_shape=True)(x)
        structure: Any = jax.tree.structure(shape)
        leaves = jax.tree.leaves(x)
        outputs = self._run(traced, leaves, [True] * len(leaves), [True] * structure.num_leaves)
        return (
            structure.unflatten(value.hard for value in outputs),
            structure.unflatten(map(_narrowed, outputs)),
        )

    def _site(
        self,
        distances: Array,
        jumps: Array | None = None,
        rows: bool = False,
        is_count: bool = False,
    ) -> Width:
        shape = (*distances.shape[:-1], 1) if rows else distances.shape
        if self._widths is None:
            self.sites.append(Site(distances, jumps, shape, is_count))
            return Width(jnp.ones(shape, distances.dtype), jnp.ones(shape, distances.dtype))
        width, self._number = self._widths[self._number], self._number + 1
        width = width.by_entry(lambda part: jnp.broadcast_to(fitted(part, shape), shape))
        return jax.tree.map(lambda number: number.astype(distances.dtype), width)

    def _run(
        self, program: Any, inputs: Sequence[Any], varies: list[bool], wanted: list[bool]
    ) -> list[_Value]:
        varying, needed = continuity.varying(program, varies), continuity.needed(program, wanted)

        gates = continuity.gates(program, varying)

        def rule(equation: Any, given: list[Any]) -> list[_Value]:
            values, moving = list(map(_as_value, given)), continuity.among(varying, equation.invars)
            if _name(equation) == jaxprs.SURROGATE:
                return [self._surrogate(equation, *values)]
            if _name(equation) in (jaxprs.STAGE_WIDTH, jaxprs.STAGE_ANSWER):
                return self._second_stage(equation, values)
            if equation.primitive.name == "stop_gradient":
                return [_bind(equation, values)[0]._replace(detached_from=values[0].hard)]
            if not varying.intersection(equation.outvars):
                lost = _Origin.OTHER if any(moving) else _Origin.SMOOTH
                return [v._replace(origin=v.origin | lost) for v in _bind(equation, values)]
            if equation.outvars[0] in gates:
                return [_gate(equation, values)]
            return self._evaluate(
                equation, values, moving, continuity.among(needed, equation.outvars)
            )

        return list(map(_as_value, walker.walk(program, inputs, rule)))

    def _second_stage(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        """Its width is needed before it is solved, and is measured on its value after."""
        is_before, first = _name(equation) == jaxprs.STAGE_WIDTH, jnp.asarray(inputs[0].hard)
        if is_before and self._widths:
            return [inputs[0]._replace(soft=self._site(first).size)]
        if not is_before and self._widths is None:
            self.sites.append(Site(first, None, ()))
        return inputs

    def _surrogate(self, equation: Any, exact: _Value, smooth: _Value) -> _Value:
        chosen, shape = exact if exact.is_counted else smooth, equation.outvars[0].aval.shape
        return _unpacked(tuple(jnp.broadcast_to(part, shape) for part in chosen[:2]))

    def _evaluate(
        self, equation: Any, inputs: list[_Value], varies: list[bool], needed: list[bool]
    ) -> list[_Value]:
        name, has_margin = _name(equation), inputs[0].margin is not None
        if name not in _KEEPING_SQUARES and _is_from_smooth_library(equation):
            return _bind(equation, inputs)
        if name == "jit" and (called := walker.callee(equation, inputs)):
            return self._run(*called, varies, needed)
        bodies = {"scan": self._scan, "cond": self._cond, "remat2": self._checkpoint}
        if name in bodies and any(needed) and (has_margin or _has_suspects(equation)):
            return bodies[name](equation, inputs, varies, needed)
        if (spelling := truths.respelt(equation, inputs)) is not None:
            traced = jax.make_jaxpr(spelling)(*(atom.aval for atom in equation.invars))
            return self._run(traced, inputs, varies, needed)
        first, *others = _bind(equation, inputs)
        counted = self._counted(equation, inputs, varies, first) if any(needed) else None
        is_cast = name == "convert_element_type" and equation.invars[0].aval.dtype == bool
        if is_cast or not (is_real(equation.outvars[0]) or others):
            is_joint = name in continuity.LOGICAL or (
                name in continuity.MOVING and any(value.logic for value in inputs)
            )
            margin, output = truths.margin(equation, inputs), counted or first
            if margin is None and continuity.is_equality(equation):
                output = output._replace(origin=output.origin | _Origin.OTHER)
            return [output._replace(margin=margin, logic=(equation, inputs) if is_joint else None)]
        if counted is not None:
            return [counted]
        first = first._replace(is_square=_is_square(equation, inputs, varies))
        return self._smoothed(equation, inputs, [first, *others], needed)

    def _smoothed(
        self, equation: Any, inputs: list[_Value], outputs: list[_Value], needed: list[bool]
    ) -> list[_Value]:
        name = _name(equation)
        if any(needed) and name == "select_n" and inputs[0].margin is not None:
            return self._keep(outputs, [self._select(inputs, outputs[0])])
        if any(needed) and name == "mul" and any(value.branches for value in inputs):
            gate = _gate(equation, inputs)
            return self._keep(outputs, [self._select([gate, *map(_as_value, gate.branches)], gate)])
        if any(needed) and _has_kink(equation, inputs, needed):
            given, sharp = ([jnp.asarray(v.soft) for v in part] for part in (inputs, outputs))
            return self._keep(outputs, RULES[name](equation, given, sharp, self._site))
        return outputs

    def _keep(self, outputs: list[_Value], softs: list[Array]) -> list[_Value]:
        if self._widths is None:
            return outputs
        return [value._replace(soft=soft) for value, soft in zip(outputs, softs, strict=True)]

    def _counted(
        self, equation: Any, inputs: list[_Value], varies: list[bool], output: _Value
    ) -> _Value | None:
        """A truth that becomes a number is a choice between one and zero."""
        name, margin, kind = equation.primitive.name, inputs[0].margin, equation.outvars[0].aval
        is_cast = name == "convert_element_type"
        is_choice = (is_cast and equation.invars[0].aval.dtype == bool) or (
            name == "select_n" and len(inputs) == 3 and not any(varies[1:])
        )
        counts = [v.count for v in continuity.data(equation, inputs) if v.count is not None]
        if is_choice and margin is not None and kind.dtype != bool and kind.size >= self._fewest:
            dtype = margin.dtype
            branches = (0, 1) if is_cast else (value.hard for value in inputs[1:])
            low, high = (jnp.broadcast_to(jnp.asarray(b, dtype), kind.shape) for b in branches)
            count = low + (high - low) * self._chance(inputs[0], dtype)
        elif counts and name in continuity.COUNTING:
            reals = [
                jnp.asarray(v.soft, counts[0].dtype) if v.count is None else v.count for v in inputs
            ]
            count = reals[0] if is_cast else truths.moved(equation, reals, inputs)
        else:
            return None
        output = output._replace(origin=output.origin | _Origin.COUNT)
        if not is_real(equation.outvars[0]):
            return output._replace(count=count)
        return self._keep([output], [count.astype(np.promote_types(kind.dtype, count.dtype))])[0]

    def _chance(self, truth: _Value, dtype: Any) -> Array:
        """A truth, from zero to one. Each comparison in it has a kernel in its own units."""
        if truth.margin is None:
            return jnp.asarray(truth.hard, dtype)
        if truth.logic is None:
            return self._step(jnp.asarray(truth.margin, dtype), jnp.asarray(truth.hard, dtype))
        equation, inputs = truth.logic
        name, chances = equation.primitive.name, [self._chance(one, dtype) for one in inputs]
        if name not in continuity.LOGICAL:
            return truths.moved(equation, chances, inputs)
        if name == "not":
            return 1 - chances[0]
        factors = chances if name.endswith("and") else [1 - chance for chance in chances]
        product = (
            jnp.prod(factors[0], equation.params["axes"])
            if len(factors) == 1
            else factors[0] * factors[1]
        )
        return product if name.endswith("and") else 1 - product

    def _step(self, margin: Array, sharp: Array) -> Array:
        one = jnp.ones_like(margin)
        return smooth.select(margin, one, 0 * one, sharp, self._site(margin, one, is_count=True))

    def _select(self, inputs: list[_Value], chosen: _Value) -> Array:
        condition, low, high = inputs[:3]  # A truth chooses no later case.
        margin = jnp.broadcast_to(condition.margin, chosen.soft.shape).astype(chosen.soft.dtype)
        if low.detached_from is high.hard:
            # A `cond` under `vmap` cuts off the slope of the branch not taken. A blend needs it.
            return jnp.where(
                jnp.abs(margin) < self._site(margin, 0 * margin).blend, high.soft, chosen.soft
            )
        width = self._site(margin, jnp.asarray(high.soft - low.soft))
        return smooth.select(margin, high.soft, low.soft, chosen.soft, width)

    def _cond(
        self, equation: Any, inputs: list[_Value], varies: list[bool], needed: list[bool]
    ) -> list[_Value]:
        """As under `vmap`, where it runs every branch and then selects. It may guard a callback."""
        calls_back = any("callback" in one.primitive.name for one in walker.within(equation))
        if calls_back or equation.effects or equation.params.get("branches_platforms"):
            return _bind(equation, inputs)

        def every_branch(index: Array, *operands: Array) -> list[Array]:
            batch = jax.vmap(lambda one: walker.bind(equation, [one, *operands]))(index[None])
            return [jnp.squeeze(output, 0) for output in batch]

        traced = jax.make_jaxpr(every_branch)(*(value.hard for value in inputs))
        return self._run(traced, inputs, varies, needed)

    def _pairs(
        self, body: Any, varies: list[bool], needed: list[bool]
    ) -> Callable[[list[tuple[Any, ...]]], tuple[list[tuple[Any, ...]], list[Site]]]:
        """The body on `_packed` values, with its sites. JAX may trace it more than once."""
        first = self._number

        def run(packed: list[tuple[Any, ...]]) -> tuple[list[tuple[Any, ...]], list[Site]]:
            outer, self.sites, self._number = self.sites, [], first
            outputs = self._run(body, list(map(_unpacked, packed)), varies, needed)
            inner, self.sites = self.sites, outer
            return list(map(self._packed, outputs)), inner

        return run

    def _packed(self, value: _Value) -> tuple[Any, ...]:
        return (value.hard,) if self._widths is None else (value.hard, _narrowed(value))

    def _checkpoint(
        self, equation: Any, inputs: list[_Value], varies: list[bool], needed: list[bool]
    ) -> list[_Value]:
        params = equation.params
        run = jax.checkpoint(self._pairs(params["jaxpr"], varies, needed), policy=params["policy"])
        outputs, sites = run([self._packed(v) if v.soft is not v.hard else v[:1] for v in inputs])
        self.sites += sites
        return list(map(_unpacked, outputs))

    def _scan(
        self, equation: Any, inputs: list[_Value], varies: list[bool], needed: list[bool]
    ) -> list[_Value]:
        params = equation.params
        given = [(v.hard, _narrowed(v))[: 1 + (v.soft is not v.hard)] for v in inputs]
        fixed, carried, scanned = walker.scan_inputs(equation, given)
        start, count = [self._packed(_unpacked(parts)) for parts in carried], len(carried)
        varies = continuity.varying_in_scan(equation, varies)
        run = self._pairs(params["jaxpr"], varies, [True] * count + needed[count:])

        def turn(carry: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
            outputs, _ = run([*fixed, *carry, *rows])
            return outputs[:count], (outputs[count:], carry if self._widths is None else None)

        end, (stacked, carries) = jax.lax.scan(
            turn, start, scanned, params["length"], params["reverse"]
        )
        if carries is not None and params["length"]:  # A few turns will do, in far less memory.
            turns = np.unique(np.linspace(0, params["length"] - 1, _TURNS_MEASURED, dtype=np.int32))
            some = jax.tree.map(lambda rows: jnp.asarray(rows)[turns], [*carries, *scanned])
            self.sites += jax.vmap(lambda own: run([*fixed, *own])[1], axis_size=turns.size)(some)
        return list(map(_unpacked, [*end, *stacked]))


def _unpacked(parts: tuple[Any, ...]) -> _Value:
    return _Value(parts[0], parts[-1])
