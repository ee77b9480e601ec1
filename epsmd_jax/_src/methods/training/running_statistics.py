"""Lets a step's constraints see that running statistics, as of batch norm, follow the weights.

With the statistics held fixed, a constraint's gradient favours shifts and scalings that they then
undo. The weights drift, and the multiplier rises to no effect. So each moving average
`s ← m·s + (1 − m)·b(x, batch)` gets the slope that it would have if x had stood still for all t
steps so far, `(1 − mᵗ)∇b`. Its value stays, since a model may correct that for its start at zero.

Other state is left as it is: what the loss itself reads, a copy of the weights, and whatever is not
an average.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.tree import PyTree
from epsmd_jax._src.tracing import jaxprs, walker

_AVERAGING = {"add", "sub", "mul", "div", "select_n", "convert_element_type", "stop_gradient"}
# What a value can depend on, besides the leaves of the state, which go by their numbers.
_WEIGHTS, _DATA, _NONLINEAR = "weights", "data", "nonlinear"


def evaluate(model: Model, x: PyTree, sample: Sample, steps: Array) -> tuple[Array, PyTree, PyTree]:
    """The objective, the next state, and the state for the constraints."""
    (leaves, structure), weights = jax.tree.flatten(model.state), jax.tree.leaves(x)
    traced = _trace(model, x, sample)
    sources = _Sources(traced.jaxpr, leaves)
    averages, results = sources.averages(), {}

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

    objective, *following = walker.walk(traced, [*leaves, *weights], record)
    old = {number: jnp.asarray(leaves[number]) for number in averages}
    new, momenta = jax.jvp(update, (old,), (jax.tree.map(jnp.ones_like, old),))
    for number, momentum in jax.lax.stop_gradient(momenta).items():
        reach = jnp.where(momentum < 1, (1 - momentum**steps) / tree.nonzero(1 - momentum), 0)
        leaves[number] += reach * (new[number] - jax.lax.stop_gradient(new[number]))
    return objective, *(jax.tree.unflatten(structure, state) for state in (following, leaves))


def float_leaves(state: PyTree) -> set[int]:
    """The numbers of the leaves that may be statistics, unlike counters and dropout keys."""
    leaves = enumerate(jax.tree.leaves(state))
    return {n for n, leaf in leaves if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)}


def _trace(model: Model, x: PyTree, sample: Sample) -> Any:
    """The jaxpr from the state and x, with each `jit` that is handed the state written out."""
    nested = jax.make_jaxpr(
        lambda state, z: model.in_state(state).sloped_objective_and_state(z, sample)
    )(model.state, x)

    def flat(leaves: list[Array], weights: list[Array]) -> list[Array]:
        known = set(map(id, leaves))

        def inline(equation: Any, inputs: list[Any]) -> Sequence[Any]:
            if jaxprs.name_of(equation) == "jit" and not known.isdisjoint(map(id, inputs)):
                return walker.walk(equation.params["jaxpr"], inputs, inline)
            return walker.bind(equation, inputs)

        return walker.walk(nested, [*leaves, *weights], inline)

    return jax.make_jaxpr(flat)(jax.tree.leaves(model.state), jax.tree.leaves(x))


class _Sources:
    """What each variable of the objective's jaxpr depends on."""

    def __init__(self, jaxpr: Any, state: list[Array]) -> None:
        self._outputs = jaxpr.outvars
        self._floats = float_leaves(state)
        self._known: dict[Any, set[int | str]] = defaultdict(set)
        self._known.update({jaxpr.invars[number]: {number} for number in self._floats})
        self._known.update({variable: {_WEIGHTS} for variable in jaxpr.invars[len(state) :]})
        self._known.update(
            {variable: {_DATA} for variable in jaxpr.constvars if variable.aval.ndim}
        )
        for equation in jaxpr.eqns:
            read = self.of(equation.invars)
            if equation.primitive.name not in _AVERAGING and not read.isdisjoint(self._floats):
                read.add(_NONLINEAR)
            self._known.update(dict.fromkeys(equation.outvars, read))

    def of(self, atoms: Sequence[Any]) -> set[int | str]:
        return set().union(*(self._known[variable] for variable in jaxprs.variables(atoms)))

    def averages(self) -> set[int]:
        """The leaves of the state that are moving averages, and that the loss does not read."""
        loss, *following = (self.of([output]) for output in self._outputs)
        return {n for n in self._floats - loss if following[n] == {n, _WEIGHTS, _DATA}}
