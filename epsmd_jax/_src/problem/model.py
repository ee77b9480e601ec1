"""A problem bound to its arguments: what the methods evaluate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import as_domain
from epsmd_jax._src.problem import layout
from epsmd_jax._src.problem.oracles import Expectation, Minibatch, count_rows, take_rows
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.support import tree
from epsmd_jax._src.support.staging import is_number
from epsmd_jax._src.support.tree import PyTree

FUNCTIONS = ("objective", "eq", "ineq")

# One step's randomness: ω under a function's name, row numbers under "rows<size>".
Sample = dict[str, PyTree]


class Model:
    """Evaluates a problem's functions on one sample, with the constraints as a flat vector.

    A `Minibatch` whose rows are missing from the sample is evaluated on all of them.
    """

    def __init__(self, problem: Problem, args: tuple[Any, ...], x: PyTree) -> None:
        self.args = args
        self.domain = as_domain(problem.domain)
        self.dtype = tree.dtype(x)
        self.functions = {name: getattr(problem, name) for name in FUNCTIONS}
        self.expectations = self._named(Expectation)
        self.num_rows = count_rows(args) if self._named(Minibatch) else 0
        self.minibatches = {
            name: batch
            for name, batch in self._named(Minibatch).items()
            if batch.size < self.num_rows
        }
        self.sampled = self.expectations.keys() | self.minibatches.keys()
        self._example = x

    def _named(self, kind: type) -> dict[str, Any]:
        return {name: fn for name, fn in self.functions.items() if isinstance(fn, kind)}

    @property
    def has_sampled_constraints(self) -> bool:
        return bool(self.sampled - {"objective"})

    @functools.cached_property
    def layout(self) -> layout.Layout:
        def outputs() -> tuple[PyTree, PyTree]:
            return self._constraint_trees(self._example, self.draw(jax.random.key(0)))

        return layout.Layout.of(*jax.eval_shape(outputs))

    def draw_expectations(self, key: Array) -> Sample:
        return {name: oracle.sample(key) for name, oracle in self.expectations.items()}

    def draw(self, key: Array) -> Sample:
        sample = self.draw_expectations(key)
        if self.minibatches and self.expectations:
            key = jax.random.fold_in(key, 1)
        for size in {batch.size for batch in self.minibatches.values()}:
            sample[f"rows{size}"] = jax.random.randint(key, (size,), 0, self.num_rows, jnp.int32)
        return sample

    def objective(self, x: PyTree, sample: Sample) -> Array:
        value = self._call("objective", x, sample)
        if not is_number(value) or jnp.shape(value) != ():
            got = f"shape {jnp.shape(value)}" if is_number(value) else repr(value)
            raise ValueError(
                f"`objective` must return one scalar, but returned {got}. Reduce it with "
                "`jnp.sum` or `jnp.mean`."
            )
        return jnp.asarray(value, self.dtype)

    def constraints(self, x: PyTree, sample: Sample) -> Array:
        return layout.flatten(self._constraint_trees(x, sample), self.dtype)

    def evaluate(self, x: PyTree, sample: Sample) -> tuple[Array, Array]:
        return self.objective(x, sample), self.constraints(x, sample)

    def lagrangian(self, x: PyTree, multipliers: Array, sample: Sample) -> Array:
        objective, constraints = self.evaluate(x, sample)
        return objective + tree.vdot(multipliers, constraints)

    def _constraint_trees(self, x: PyTree, sample: Sample) -> tuple[PyTree, PyTree]:
        eq, ineq = (
            None
            if self.functions[name] is None
            else _checked_constraint(name, self._call(name, x, sample))
            for name in ("eq", "ineq")
        )
        return eq, ineq

    def _call(self, name: str, x: PyTree, sample: Sample) -> PyTree:
        function, args = self.functions[name], self.args
        if isinstance(function, Expectation):
            function, args = function.fn, (sample[name], *args)
        elif isinstance(function, Minibatch):
            rows = sample.get(f"rows{function.size}")
            function, args = function.fn, args if rows is None else take_rows(args, rows)
        try:
            return function(x, *args)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"JAX cannot trace `{name}`. Write it with `jax.numpy` instead of NumPy or `math`, "
                "and with `jnp.where` instead of an `if` on a value. Numbers in `args` are traced "
                "too; close over one that sets a shape."
            ) from error


def _checked_constraint(name: str, values: PyTree) -> PyTree:
    if values is None:
        raise TypeError(f"`{name}` returned None; it must `return` the constraint's value.")
    for leaf in jax.tree.leaves(values, is_leaf=lambda node: node is None):
        if isinstance(leaf, bool) or (is_number(leaf) and jnp.result_type(leaf) == jnp.bool_):
            raise TypeError(
                f"`{name}` returned a boolean. Return the difference of the two sides instead: "
                "`x - 1` for `x <= 1` or `x == 1`."
            )
        if leaf is not None and not is_number(leaf):
            raise TypeError(f"`{name}` must return numbers or arrays, but returned {leaf!r}.")
    return jax.tree.map(jnp.asarray, values)
