"""What the optax transformations share: constraints on parameters, and updates that land."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.oracles import Expectation, Minibatch
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.support import checks, tree
from epsmd_jax._src.support.tree import PyTree

Constraint = Callable[..., PyTree] | None


def constraint_problem(eq: Constraint, ineq: Constraint) -> Problem:
    for name, function in (("eq", eq), ("ineq", ineq)):
        if isinstance(function, Expectation | Minibatch):
            raise TypeError(
                f"In an optax loop `{name}` must be a plain function, since the loop draws the "
                "batches: pass each as `update(..., constraint_args=(batch,))`."
            )
    return Problem(lambda *_: 0.0, eq=eq, ineq=ineq)


def widen(params: PyTree) -> PyTree:
    """At least float32, in which sums and multipliers keep their digits."""
    if not jax.tree.leaves(params):
        return params
    dtype = jnp.promote_types(tree.dtype(params), jnp.float32)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)


def require_params(params: PyTree, name: str) -> None:
    if params is None:
        raise ValueError(f"`{name}` needs the parameters: call `update(updates, state, params)`.")


@dataclasses.dataclass
class BoundConstraints:
    """The constraints as a function of widened parameters, which they see in their own dtype."""

    problem: Problem
    params: PyTree
    args: Any

    def __post_init__(self) -> None:
        self._model = Model(self.problem, checks.as_args(self.args), self.params)
        self._model.dtype = tree.dtype(widen(self.params))
        self.layout = self._model.layout

    def __call__(self, x: PyTree) -> Array:
        return self._model.constraints(tree.cast_like(x, self.params), {})


def first_dual(domain: Domain, params: PyTree) -> PyTree:
    # `optax.tree_map_params` calls `init` with a placeholder that has no leaves.
    return domain.to_dual(domain._enter(widen(params))) if jax.tree.leaves(params) else params


def update_towards(target: PyTree, params: PyTree, like: PyTree) -> PyTree:
    """`target − params` in the dtype of `like`, shortened where rounding would overshoot X."""

    def difference(target: Array, param: Array, like: Array) -> Array:
        update = (target - param).astype(like.dtype)
        landed = (param + update).astype(param.dtype)
        overshot = (landed - target.astype(param.dtype)) * jnp.sign(update) > 0
        return jnp.where(overshot, update * (1 - jnp.finfo(like.dtype).eps), update).astype(
            like.dtype
        )

    return jax.tree.map(difference, target, params, like)
