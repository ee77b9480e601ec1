"""Lets a step's constraints see that running statistics, as of batch norm, follow the weights.

With the statistics held fixed, a constraint's gradient favours shifts and scalings that they then
undo. The weights drift, and the multiplier rises to no effect. And the approach of a statistic that
starts far off, as on inputs in raw units, passes for noise in the constraint. So the constraints
get the state that the model would reach if x stood still. Each moving average
`s ← m·s + (1 − m)·b(x, batch)` is at its fixed point b, and a count t that only corrects its bias,
as in `s/(1 − mᵗ)`, is huge.

Other state is left as it is: what the loss itself reads, a copy of the weights, a limit that is
annealed towards a constant, and whatever is not an average.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends import jaxprs, walker
from epsmd_jax._src.support import PyTree, tree

_OfStateAndX = Callable[[PyTree, PyTree], Any]
_AVERAGING = {"add", "sub", "mul", "div", "select_n", "convert_element_type", "stop_gradient"}
_REDUCING = {"reduce_sum", "reduce_max", "reduce_min", "dot_general", "scatter-add", "sort"}
# What a value can depend on, besides the leaves of the state, which go by their numbers.
_WEIGHTS, _DATA = "weights", "data"
# An operation outside `_AVERAGING` has been applied to the state; one in `_REDUCING`, to the data.
_NONLINEAR, _STATISTIC = "nonlinear", "statistic"


def evaluate(
    objective: _OfStateAndX, constraints: _OfStateAndX, state: PyTree, x: PyTree
) -> tuple[tuple[Array, PyTree], Any]:
    """The objective with the next state, and the constraints in the steady state."""
    (leaves, structure), weights = jax.tree.flatten(state), jax.tree.leaves(x)
    traced, floats = _trace(objective, state, x), leaves_of_kind(state, jnp.floating)
    sources, results = _Sources(traced.jaxpr, len(leaves), floats), {}
    of_loss, *of_next = (sources.of([output]) for output in traced.jaxpr.outvars)
    averages = {n for n in floats - of_loss if of_next[n] - {_WEIGHTS} == {n, _DATA, _STATISTIC}}

    def record(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        results[id(equation)] = walker.bind(equation, inputs)
        return results[id(equation)]

    def redo_averaging(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        read = sources.of(equation.outvars)
        if read.isdisjoint(averages) or _NONLINEAR in read:
            return results[id(equation)]
        # Flax stops the gradient of its update.
        is_stop = equation.primitive.name == "stop_gradient"
        return inputs if is_stop else walker.bind(equation, inputs)

    def update(old: dict[int, Array]) -> dict[int, Array]:
        given = [old.get(number, leaf) for number, leaf in enumerate(leaves)]
        new = walker.walk(traced, [*given, *weights], redo_averaging)[1:]
        return {number: new[number].astype(leaf.dtype) for number, leaf in old.items()}

    loss, *following = walker.walk(traced, [*leaves, *weights], record)
    zeros = {number: jnp.zeros_like(leaves[number]) for number in averages}
    inflows, momenta = jax.jvp(update, (zeros,), (tree.ones_like(zeros),))
    counts = {n for n in leaves_of_kind(state, jnp.integer) if following[n] is not leaves[n]}
    for number, momentum in momenta.items():
        fixed_point = inflows[number] / tree.nonzero(1 - momentum)
        leaves[number] = jnp.where(momentum < 1, fixed_point, leaves[number])
    if averages and counts:
        jaxpr = _trace(constraints, state, x).jaxpr
        for number in _only_correcting(jaxpr, len(leaves), counts, averages):
            most = jnp.iinfo(jax.typeof(leaves[number]).dtype).max
            leaves[number] = jnp.full_like(leaves[number], most // 2)
    steady = jax.tree.unflatten(structure, leaves)
    return (loss, jax.tree.unflatten(structure, following)), constraints(steady, x)


def leaves_of_kind(state: PyTree, kind: type) -> set[int]:
    """The positions of the leaves whose dtype is of this kind."""
    leaves = enumerate(jax.tree.leaves(state))
    return {n for n, leaf in leaves if jnp.issubdtype(jax.typeof(leaf).dtype, kind)}


def _only_correcting(jaxpr: Any, size: int, counts: set[int], averages: set[int]) -> set[int]:
    """The counts that scale an average and do nothing else, unlike one that moves a limit."""
    sources = _Sources(jaxpr, size, counts | averages)
    scaling: set[int | str] = set()
    other: set[int | str] = set()
    for equation in jaxpr.eqns:
        operands = [sources.of([atom]) - {_NONLINEAR} for atom in equation.invars]
        if not (read := set().union(*operands)) <= counts:
            scales = equation.primitive.name in ("mul", "div") and read <= counts | averages
            (scaling if scales else other).update(*(o for o in operands if o <= counts))
    return counts & (scaling - other)


def _trace(function: _OfStateAndX, state: PyTree, x: PyTree) -> Any:
    """The function's jaxpr, with each `jit` that is handed the state written out."""
    size = len(jax.tree.leaves(state))

    def is_handed_the_state(equation: Any, inputs: list[Any], leaves: list[Any]) -> bool:
        own = set(map(id, leaves[:size]))
        return jaxprs.name_of(equation) == "jit" and not own.isdisjoint(map(id, inputs))

    return jaxprs.flat_trace(function, state, x, opens=is_handed_the_state)[0]


class _Sources:
    """What each variable depends on, of the `followed` among the state's `size` leaves."""

    def __init__(self, jaxpr: Any, size: int, followed: set[int]) -> None:
        self._known: dict[Any, set[int | str]] = defaultdict(set)
        self._known.update({jaxpr.invars[number]: {number} for number in followed})
        self._known.update({variable: {_WEIGHTS} for variable in jaxpr.invars[size:]})
        self._known.update(
            {variable: {_DATA} for variable in jaxpr.constvars if variable.aval.ndim}
        )
        for equation in jaxpr.eqns:
            read = self.of(equation.invars)
            if equation.primitive.name not in _AVERAGING and not read.isdisjoint(followed):
                read.add(_NONLINEAR)
            if _DATA in read and any(
                e.primitive.name in _REDUCING for e in walker.within(equation)
            ):
                read.add(_STATISTIC)
            self._known.update(dict.fromkeys(equation.outvars, read))

    def of(self, atoms: Sequence[Any]) -> set[int | str]:
        return set().union(*(self._known[variable] for variable in jaxprs.variables(atoms)))
