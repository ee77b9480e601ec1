"""The problem on all the data, and on a large fixed sample of each `Expectation`."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.problem.model import Model, Sample
from epsmd_jax._src.support import PyTree, tree

_NUMBERS_AT_ONCE = 2**16
_NOISE_SAMPLES = 32


@dataclasses.dataclass(frozen=True)
class Population:
    """Deterministic versions of a problem's functions, and the noise of their samples."""

    model: Model
    key: Array
    num_samples: int

    def objective(self, x: PyTree) -> Array:
        return self._mean(self.model.sloped_objective, x, "objective" in self.model.expectations)

    def constraints(self, x: PyTree) -> Array:
        return self._mean(self.model.sloped_constraints, x, self._estimates_constraints)

    def lagrangian(self, x: PyTree, multipliers: Array) -> Array:
        return self.objective(x) + tree.vdot(multipliers, self.constraints(x))

    @property
    def _estimates_constraints(self) -> bool:
        return bool(self.model.expectations.keys() - {"objective"})

    def constraint_errors(self, x: PyTree) -> Array | float:
        """The standard error of each entry of `constraints(x)`."""
        if not self._estimates_constraints:
            return 0.0
        mean = self.constraints(x)
        variance = self._mean(lambda z, s: (self.model.constraints(z, s) - mean) ** 2, x, True)
        return jnp.sqrt(variance / self.num_samples)

    def step_errors(self, x: PyTree, multipliers: Array) -> tuple[PyTree, Array]:
        """The standard errors of `∇L` and of the constraints, over `num_samples` steps' samples."""

        def accumulate(moments: PyTree, key: Array) -> tuple[PyTree, None]:
            (_, values), pullback = jax.vjp(
                lambda z: self.model.evaluate(z, self.model.draw(key)), x
            )
            draw = (pullback((jnp.ones((), values.dtype), multipliers))[0], values)
            count, mean, squares = moments
            offset = tree.sub(draw, mean)
            updated = tree.add_scaled(mean, 1 / (count + 1), offset)
            squares = tree.add(squares, tree.mul(offset, tree.sub(draw, updated)))
            advanced = count + 1, updated, squares
            return tree.where(tree.all_finite(draw), advanced, moments), None

        zeros = tree.zeros_like((x, multipliers))
        start = (jnp.zeros((), multipliers.dtype), zeros, zeros)
        (count, _, squares), _ = jax.lax.scan(
            accumulate, start, jax.random.split(self.key, _NOISE_SAMPLES)
        )
        variances = tree.scale(1 / (jnp.maximum(count - 1, 1) * self.num_samples), squares)
        return jax.tree.map(jnp.sqrt, variances)

    def _mean(self, function: Callable[[PyTree, Sample], Array], x: PyTree, sampled: bool) -> Array:
        """Averages in groups, recomputed in the backward pass, so that memory stays bounded."""
        if not sampled:
            return function(x, self.model.draw_expectations(self.key))
        width = tree.size((x, jax.eval_shape(self.model.draw_expectations, self.key)))
        group = math.gcd(self.num_samples, 2 ** int(math.log2(max(_NUMBERS_AT_ONCE / width, 1))))

        @jax.checkpoint
        def add_group(sums: tuple[Array, Array], keys: Array) -> tuple[tuple[Array, Array], None]:
            values = jax.vmap(lambda key: function(x, self.model.draw_expectations(key)))(keys)
            finite = jnp.isfinite(values)  # A sample that gives NaN is left out, as in a step.
            added = jnp.where(finite, values, 0).sum(axis=0), finite.sum(axis=0, dtype=values.dtype)
            return tree.add(sums, added), None

        keys = jax.random.split(self.key, (self.num_samples // group, group))
        shape = jax.eval_shape(lambda: function(x, self.model.draw_expectations(self.key)))
        zero = jnp.zeros(shape.shape, shape.dtype)
        (total, count), _ = jax.lax.scan(add_group, (zero, zero), keys)
        return total / count
