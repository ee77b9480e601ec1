"""The link for constraints that the user computes beside the loss, and their term in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.backends.manual_axes import varying_axes
from epsmd_jax._src.domains import Domain
from epsmd_jax._src.problem import layout
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import PyTree, checks, tree
from epsmd_jax._src.support.staging import is_number
from epsmd_jax._src.training import normal_force
from epsmd_jax._src.training.multipliers import Multipliers, Work
from epsmd_jax._src.training.transforms import common

_ENTRIES_FOLLOWED = 1024


class PenaltyTermState(NamedTuple):
    """The state of `add_exact_penalty` without functions. Its first three fields are as in
    `ExactPenaltyState`.

    Attributes:
        followed: The last values of a few entries of each parameter, which show how far steps go.
    """

    penalty: Array
    violation: Array
    multipliers: Array
    ascent: tuple[Array, ...]
    followed: tuple[Array, ...]
    mean_direction: PyTree

    @property
    def _dual(self) -> Multipliers:
        return Multipliers._make((self.multipliers, self.penalty, *self.ascent))


def _followed(params: PyTree) -> tuple[tuple[Array, ...], list[int]]:
    """Evenly spaced entries of each leaf, and the spacings. An odd one visits every column."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(params) if is_number(leaf)]
    strides = [leaf.size // _ENTRIES_FOLLOWED | 1 for leaf in leaves]
    return common.widen(tuple(a[::n] for a, n in zip(leaves, strides, strict=True))), strides


def _flat(eq: PyTree, ineq: PyTree, like: Array, source: str) -> tuple[Array, Layout]:
    both = jax.tree.map(jnp.asarray, checks.lists_to_arrays((eq, ineq)))
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(both)):
        raise TypeError(f"{source} must be real; split a complex value into its two parts.")
    shaped = Layout.of(*both)
    if shaped.size != like.size:
        raise ValueError(
            f"{source} hold {shaped.size} numbers, in shapes {list(shaped.shapes)}, but the link "
            f"has `num_constraints={like.size}`. Give one number for each: a mean over the batch."
        )
    return layout.flatten(both, like.dtype), shaped


def penalty_term(state: optax.OptState, *, eq: PyTree = None, ineq: PyTree = None) -> Array:
    """The scalar to add to a loss, for `add_exact_penalty(num_constraints=m)`.

        Σ wᵢ·cᵢ

    The weights are the augmented Lagrangian's, `w = λ + ρc`, and are held fixed in a derivative. A
    value that is not finite, as for a group that the batch lacks, is left out.

    Args:
        state: The optimiser's state, with that link anywhere in it.
        eq: The values that must be zero: a scalar, an array or a pytree of them.
        ineq: Likewise, those that must be at most zero.

    >>> tx = optax.chain(ep.add_exact_penalty(num_constraints=1), optax.adam(1e-2))
    >>> def total(x, state):
    ...     values = {"ineq": x - 1}
    ...     return (x - 3) ** 2 + ep.penalty_term(state, **values), values
    >>> x = jnp.array(0.0)
    >>> state = tx.init(x)
    >>> for _ in range(600):
    ...     grads, values = jax.grad(total, has_aux=True)(x, state)
    ...     updates, state = tx.update(grads, state, x, constraint_values=values)
    ...     x = optax.apply_updates(x, updates)
    >>> print(x.round(1))
    1.0
    """
    wanted = "`add_exact_penalty(num_constraints=m)` that has no `eq` or `ineq` function"
    dual = common.only_link(state, (PenaltyTermState,), wanted)._dual
    values, shaped = _flat(eq, ineq, dual.multipliers, "`eq` and `ineq`")
    weights = dual.weights(shaped.is_eq, _over_shards(values, dual))
    return jnp.sum(weights * tree.finite_or_zero(values))


def _over_shards(values: Array, dual: Multipliers) -> Array:
    """Under `shard_map`, devices that share their multipliers must share their weights."""
    axes = tuple(varying_axes(values) - varying_axes(dual))
    mean = jax.lax.pmean(jax.lax.stop_gradient(values), axes)
    return jnp.where(jnp.isfinite(mean), mean, values)


def link(
    size: int, domain: Domain, options: common.Options
) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> PenaltyTermState:
        x = common.widen(params)
        dual = Multipliers.start(size, tree.dtype(x))
        mean = normal_force.start_mean(domain, x)
        zero = dual.penalty
        return PenaltyTermState(zero, zero, dual.multipliers, dual[2:], _followed(x)[0], mean)

    def update(
        updates: PyTree,
        state: PenaltyTermState,
        params: PyTree = None,
        *,
        constraint_values: Any = None,
        **_: Any,
    ) -> tuple[PyTree, PenaltyTermState]:
        common.require_params(params, "add_exact_penalty")
        eq, ineq = common.by_kind(
            constraint_values,
            "`add_exact_penalty` has no functions, so `update` needs what `penalty_term` got, as "
            "`constraint_values=`",
        )
        values, shaped = _flat(eq, ineq, state.multipliers, "`constraint_values`")
        (entries, strides), dual = _followed(params), state._dual
        parts = zip(strides, _followed(updates)[0], entries, state.followed, strict=True)
        products = jnp.concatenate([n * slope * (new - old) for n, slope, new, old in parts])
        work = Work.of(products.astype(values.dtype))
        dual, damping = dual.ascend(shaped.is_eq, values, work, options.limits(shaped, params))

        # Entry by entry, which costs no pass of its own.
        direction, mean = tree.finite_or_zero(updates), state.mean_direction
        if mean is not None:
            x = common.widen(params)
            direction, mean = normal_force.let_through(
                domain, x, tree.cast_like(direction, x), mean, state._dual.updates
            )
        violation = tree.max_abs(tree.finite_or_zero(shaped.clip(values)))
        stepped = PenaltyTermState(
            dual.penalty, violation, dual.multipliers, dual[2:], entries, mean
        )
        direction = tree.scale(damping, direction)
        return tree.cast_like(direction, updates), jax.lax.stop_gradient(stepped)

    return common.transformation(init, update)
