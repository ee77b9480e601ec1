"""A problem bound to its arguments: what the methods evaluate."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.backends import jaxprs, reverse_mode
from epsmd_jax._src.domains import as_domain
from epsmd_jax._src.problem import layout, outputs
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.problem.oracles import Expectation, Minibatch, PerRow, count_rows, take_rows
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.problem.stream import Stream
from epsmd_jax._src.smoothing import counts
from epsmd_jax._src.support import PyTree, tree

FUNCTIONS = ("objective", "eq", "ineq")
# Of the largest float: a row's square must stay finite.
_FAR_POWER = 0.45

# One step's randomness: ω under a function's name, row numbers under "rows<size>".
Sample = dict[str, PyTree]


class Draws(NamedTuple):
    """Many ω in place of one, along a leading axis. The function is their weighted mean."""

    stacked: PyTree
    weights: Array


class Model:
    """Evaluates a problem's functions on one sample, with the constraints as a flat vector.

    A `Minibatch` whose rows are missing from the sample is evaluated on all of them.
    """

    def __init__(
        self,
        problem: Problem,
        args: tuple[Any, ...],
        x: PyTree,
        rows: Any = None,
        state: PyTree = None,
    ) -> None:
        if any(isinstance(item, Stream) for item in args):
            raise TypeError(
                "A `Stream` must be the whole of `args`, and only `solve` and `restore` read one."
            )
        self.problem, self.args, self.state, self._rows = problem, args, state, rows
        self._data = args if rows is None else take_rows(args, rows)
        self.domain = as_domain(problem.domain)
        self.dtype = tree.dtype(x)
        self.functions = {name: getattr(problem, name) for name in FUNCTIONS}
        self.expectations = self._named(Expectation)
        self.all_rows = count_rows(args) if self._named(Minibatch) else 0
        self.num_rows = self.all_rows if rows is None else len(rows)
        batches = self._named(Minibatch).items()
        self.minibatches = {name: batch for name, batch in batches if batch.size < self.num_rows}
        self.per_row = self._named(PerRow)
        if len({oracle.size for oracle in self.per_row.values()}) > 1:
            raise ValueError("`eq` and `ineq` must have the same `size` if both are `PerRow`.")
        self.sampled = self.expectations.keys() | self.minibatches.keys()
        self.example = x

    def on_rows(self, rows: Any) -> "Model":
        """The model whose functions see only these rows of `args`; `None` is all."""
        return Model(self.problem, self.args, self.example, rows, self.state)

    def with_functions(self, functions: dict[str, Any]) -> "Model":
        if not functions:
            return self
        return Model(
            self.problem._replace(**functions), self.args, self.example, self._rows, self.state
        )

    def holding(self, frozen: PyTree, fixed: PyTree) -> "Model":
        """The model whose functions see `fixed` in place of each leaf of x that is `frozen`."""

        def held(oracle: Any) -> Any:
            if isinstance(oracle, Expectation | Minibatch):
                return oracle._replace(fn=held(oracle.fn))
            return lambda x, *others: oracle(jax.tree.map(jnp.where, frozen, fixed, x), *others)

        if len(jax.tree.leaves(fixed)) == 1:
            return self
        return self.with_functions({n: held(f) for n, f in self.functions.items() if f is not None})

    def in_state(self, state: PyTree) -> "Model":
        if state is self.state:
            return self
        other = copy.copy(self)
        other.state = state
        return other

    @property
    def leading(self) -> tuple[PyTree, ...]:
        """What comes between x and the other arguments. A fresh copy, since Flax writes into it."""
        return () if self.state is None else (jax.tree.map(lambda leaf: leaf, self.state),)

    def _named(self, kind: type) -> dict[str, Any]:
        return {name: fn for name, fn in self.functions.items() if isinstance(fn, kind)}

    @property
    def has_sampled_constraints(self) -> bool:
        return bool(self.sampled - {"objective"})

    @functools.cached_property
    def layout(self) -> Layout:
        return self.layout_on(None)

    def layout_on(self, sample: Sample | None) -> Layout:
        """A `PerRow` has a constraint for each of the sample's rows; without one, for all."""

        def trees() -> tuple[PyTree, PyTree]:
            given = self.draw_expectations(jax.random.key(0)) if sample is None else sample
            return self._constraint_trees(self.example, given)

        shaped = Layout.of(*jax.eval_shape(trees))
        if sample is None and self.minibatches.keys() - {"objective", *self.per_row}:
            self._require_means(shaped)
        return shaped

    def _require_means(self, on_all_rows: Layout) -> None:
        if not self.per_row and self.layout_on(self.any_sample()) != on_all_rows:
            raise ValueError(
                "A `Minibatch` constraint must return the same shape however many rows it gets. "
                "For a constraint on each row, use `PerRow(fn, size)`."
            )

    @functools.cached_property
    def _operations(self) -> dict[str, set[str]]:
        def operations(name: str) -> set[str]:
            return jaxprs.primitives(self._bound(name, self.any_sample()), self.example)

        return {name: operations(name) for name, fn in self.functions.items() if fn is not None}

    @property
    def primitives(self) -> set[str]:
        return set().union(*self._operations.values())

    @property
    def is_random(self) -> bool:
        """Whether another sample, or another data set, would give another problem."""
        return bool(self.expectations or self.num_rows)

    @property
    def has_counts(self) -> bool:
        return jaxprs.SURROGATE in self.primitives

    def _counts(self, function: Callable[[PyTree, Sample], Array]) -> bool:
        """Whether it counts comparisons, many at a time."""
        sample = tree.zeros_of(lambda: self.draw_expectations(jax.random.key(0)))
        return counts.has_comparisons(lambda x: function(x, sample), self.example)

    @functools.cached_property
    def objective_counts(self) -> bool:
        return self._counts(self.objective)

    @functools.cached_property
    def constraints_count(self) -> bool:
        return self._counts(self.constraints)

    def _has_own_slope(self, *names: str) -> bool:
        return any(jaxprs.SURROGATE in self._operations.get(name, ()) for name in names)

    def sloped_constraints(self, x: PyTree, sample: Sample) -> Array:
        """With a kernel's slope for counts, unless the user gave them one."""
        if self._has_own_slope("eq", "ineq") or not self.constraints_count:
            return self.constraints(x, sample)
        return counts.with_slopes(lambda z: self.constraints(z, sample))(x)

    def _sloped(self, objective: Callable[..., Any], x: PyTree, sample: Sample) -> Any:
        if self._has_own_slope("objective") or not self.objective_counts:
            return objective(x, sample)
        return counts.with_slopes(lambda z: objective(z, sample))(x)

    def sloped_objective(self, x: PyTree, sample: Sample) -> Array:
        return self._sloped(self.objective, x, sample)

    def sloped_objective_and_state(self, x: PyTree, sample: Sample) -> tuple[Array, PyTree]:
        return self._sloped(self.objective_and_state, x, sample)

    @property
    def is_smooth(self) -> bool:
        return jaxprs.is_smooth(self.primitives)

    @property
    def has_forward_mode(self) -> bool:
        return jaxprs.has_forward_mode(self.primitives)

    @functools.cached_property
    def _forward_only(self) -> set[str]:
        return {
            name
            for name, operations in self._operations.items()
            if "while" in operations
            and reverse_mode.lacks_reverse_mode(self._bound(name, self.any_sample()), self.example)
        }

    def any_sample(self) -> Sample:
        return tree.zeros_of(lambda: self.draw(jax.random.key(0))) if self.sampled else {}

    def draw_expectations(self, key: Array) -> Sample:
        return {
            name: outputs.drawn(oracle.sample, key) for name, oracle in self.expectations.items()
        }

    def usable(self, name: str, x: PyTree, draws: Draws) -> Draws:
        """Gives no weight to the draws on which a function is NaN at `x`.

        A usable draw stands in for each, since even a weightless NaN would spoil the gradient.
        """

        def is_usable(draw: PyTree) -> Array:
            values = jax.tree.leaves(self._bound(name, {name: draw})(x))
            return tree.every([~jnp.isnan(value) for value in values])

        usable = jax.vmap(is_usable, axis_size=len(draws.weights))(draws.stacked)
        places = jnp.where(usable, jnp.arange(usable.size), jnp.argmax(usable))
        stacked = jax.tree.map(
            lambda leaf: leaf.at[places].get(mode="promise_in_bounds"), draws.stacked
        )
        return Draws(stacked, jnp.where(usable, draws.weights, 0))

    def draw_rows(self, key: Array, count: int) -> Sample:
        """The same `count` random rows for every `Minibatch`."""
        rows = jax.random.randint(key, (count,), 0, self.num_rows, jnp.int32)
        return {f"rows{batch.size}": rows for batch in self._named(Minibatch).values()}

    def draw(self, key: Array) -> Sample:
        sample = self.draw_expectations(key)
        if self.minibatches and self.expectations:
            key = jax.random.fold_in(key, 1)
        for size in {batch.size for batch in self.minibatches.values()}:
            sample[f"rows{size}"] = jax.random.randint(key, (size,), 0, self.num_rows, jnp.int32)
        return sample

    def objective(self, x: PyTree, sample: Sample) -> Array:
        return jnp.asarray(self.call("objective", x, sample), self.dtype)

    def objective_and_state(self, x: PyTree, sample: Sample) -> tuple[Array, PyTree]:
        if self.state is None:
            return self.objective(x, sample), None
        value, state = self._bound("objective", sample, with_state=True)(x)
        return jnp.asarray(value, self.dtype), state

    def constraints(self, x: PyTree, sample: Sample) -> Array:
        eq, ineq = self._constraint_trees(x, sample)
        # A row such as `x − inf` or `x − 1e20` holds. A constant says so, and cannot overflow.
        far = float(jnp.finfo(self.dtype).max) ** _FAR_POWER

        def capped(leaf: Array) -> Array:  # Without `stop_gradient` this would count as a kink.
            return jnp.where(jax.lax.stop_gradient(leaf).astype(self.dtype) < -far, -1, leaf)

        ineq = jax.tree.map(capped, ineq)
        return layout.flatten((eq, ineq), self.dtype)

    def evaluate(self, x: PyTree, sample: Sample) -> tuple[Array, Array]:
        return self.objective(x, sample), self.constraints(x, sample)

    def lagrangian(self, x: PyTree, multipliers: Array, sample: Sample) -> Array:
        objective, constraints = self.evaluate(x, sample)
        return objective + tree.vdot(multipliers, constraints)

    def _constraint_trees(self, x: PyTree, sample: Sample) -> tuple[PyTree, PyTree]:
        eq, ineq = (
            None if self.functions[name] is None else self.call(name, x, sample)
            for name in ("eq", "ineq")
        )
        return eq, ineq

    def call(self, name: str, x: PyTree, sample: Sample) -> PyTree:
        """One of the functions, with its output as the user shaped it."""
        draws = sample.get(name)
        if isinstance(draws, Draws):
            values = jax.vmap(
                lambda draw: self.call(name, x, {name: draw}), axis_size=len(draws.weights)
            )(draws.stacked)
            shares = draws.weights / jnp.sum(draws.weights)
            weighted = functools.partial(jnp.tensordot, shares, axes=1, precision="highest")
            return jax.tree.map(lambda leaf: weighted(leaf.astype(shares.dtype)), values)
        function = self._bound(name, sample)
        if name in self._forward_only:
            return reverse_mode.through_forward_mode(function, x)
        return function(x)

    def _bound(
        self, name: str, sample: Sample, with_state: bool = False
    ) -> Callable[[PyTree], PyTree]:
        function, args = self.functions[name], self._data
        if isinstance(function, Expectation):
            function, args = function.fn, (sample[name], *args)
        elif isinstance(function, Minibatch):
            rows = sample.get(f"rows{function.size}")
            function, args = function.fn, args if rows is None else take_rows(args, rows)

        def checked(x: PyTree) -> PyTree:
            with outputs.explaining_errors(name, function, 1 + len(self.leading) + len(args)):
                output = function(x, *self.leading, *args)
            if name != "objective":
                return outputs.checked_constraint(
                    name, output, count_rows(args) if name in self.per_row else None
                )
            if self.state is None:
                return outputs.checked_objective(output)
            value, state = outputs.checked_pair(output, self.state)
            value = outputs.checked_objective(value)
            return (value, state) if with_state else value

        return checked
