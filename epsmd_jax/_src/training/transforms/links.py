"""The two links that go around any optax optimiser."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.core.kernels import mirror_step
from epsmd_jax._src.domains import Reals, as_domain
from epsmd_jax._src.problem.oracles import PerRow
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.support import PyTree, Scalar, checks, tree
from epsmd_jax._src.support.staging import when_any
from epsmd_jax._src.training import empty_groups, normal_force
from epsmd_jax._src.training.multipliers import Multipliers, Work
from epsmd_jax._src.training.transforms import common, one_pass
from epsmd_jax._src.training.transforms.per_row import with_rows

_DEFAULT_CAPACITY = 256


class ExactPenaltyState(NamedTuple):
    """The state of `add_exact_penalty`.

    Attributes:
        penalty: The largest norm that the constraints' weights have had.
        violation: The largest violation in the last update's `constraint_args`.
        multipliers: The estimate, as a flat vector with equalities first. Where `init` could not
            count the constraints, zeros follow them.
    """

    penalty: Array
    violation: Array
    multipliers: Array
    ascent: tuple[Array, ...]
    last_params: PyTree
    last_direction_length: Array
    mean_direction: PyTree

    @property
    def _dual(self) -> Multipliers:
        """A state that holds a direction's length comes from a rule that measured gradients."""
        noise, trend, speed, last, work, _, _, stride, updates = self.ascent
        dual = Multipliers(self.multipliers, self.penalty, noise, trend, speed, last, work, updates)
        spread, slopes, force = speed, last, work
        older = dual._replace(noise=spread, speed=jnp.maximum(spread, stride * slopes), last=trend)
        older = older._replace(work=jnp.maximum(stride * force, older.implied_work))
        return tree.where(self.last_direction_length > 0, older, dual)


def add_exact_penalty(
    *,
    eq: common.Constraint = None,
    ineq: common.Constraint = None,
    domain: PyTree = Reals(),
    patience: Scalar | None = None,
    num_constraints: int | None = None,
    max_penalty: Scalar | None = None,
    multiplier_rate: Scalar = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Adds the constraints' force `Jᵀλ` to the gradient, and adapts λ. It comes first in a chain.

    The constraints may be estimates from a batch. There is no dual learning rate to tune. The loop
    ends near the feasible set; `restore` takes the last step onto it.

    With functions, `update(grads, state, params, constraint_args=(batch,))` takes the objective's
    gradient, and makes a pass of its own. With `num_constraints` alone, you add `penalty_term` to
    the loss, and give `update` that total's gradient and `constraint_values={"eq": h, "ineq": g}`.

    Args:
        eq: `eq(params, *constraint_args) = 0`.
        ineq: `ineq(params, *constraint_args) ≤ 0`.
        domain: The one given to `apply_mirror_map`. It is needed only if the optimiser rescales
            entries, as Adam does, and the domain couples them, as all but `Box` do.
        patience: As in `ProxLinear`.
        num_constraints: The number of scalar constraints. With functions it is needed only if
            they are over 256 and take `constraint_args`, which `init` does not see. With a
            `PerRow` it is the number of rows of the data; pass `update` either all of it, or a
            batch and its `rows=`.
        max_penalty: A cap p on the multipliers' norm. A limit that needs more is left unmet, and x
            then minimises the exact penalty `f + p·‖violation‖`.
        multiplier_rate: A factor on how fast the multipliers move.

    >>> tx = optax.chain(ep.add_exact_penalty(ineq=lambda x: x - 1), optax.adam(1e-2))
    >>> print(optax.tree_utils.tree_get(tx.init(jnp.array(0.0)), "multipliers"))
    [0.]
    """
    options = common.Options(patience, max_penalty, multiplier_rate).checked()
    if isinstance(eq, PerRow) or isinstance(ineq, PerRow):
        shared = functools.partial(add_exact_penalty, domain=domain, **options._asdict())
        return with_rows(eq, ineq, num_constraints, options, shared)
    problem, domain = common.constraint_problem(eq, ineq), as_domain(domain)
    if num_constraints is not None:
        num_constraints = checks.require_count("num_constraints", num_constraints, 0)

    if eq is None and ineq is None and num_constraints:
        return one_pass.link(num_constraints, domain, options)

    def init(params: PyTree) -> ExactPenaltyState:
        x = common.widen(params)
        capacity = _count(problem, params) if num_constraints is None else num_constraints
        dual = Multipliers.start(capacity, tree.dtype(x))
        return _packed(dual, dual.penalty, x, normal_force.start_mean(domain, x))

    def update(
        updates: PyTree,
        state: ExactPenaltyState,
        params: PyTree = None,
        *,
        constraint_args: Any = (),
        **_: Any,
    ) -> tuple[PyTree, ExactPenaltyState]:
        common.require_params(params, "add_exact_penalty")
        x = common.widen(params)
        constraints = common.BoundConstraints(problem, params, constraint_args)
        layout, capacity = constraints.layout, state.multipliers.size
        common.warn_of_rows(constraints)
        if layout.size > capacity:
            raise ValueError(
                f"The state has room for {capacity} constraints, but there are {layout.size}. "
                f"Pass `add_exact_penalty(..., num_constraints={layout.size})`."
            )
        dual, gradient = _resized(state._dual, layout.size), tree.cast_like(updates, x)
        values, pullback = jax.vjp(constraints, x)
        weights = dual.weights(layout.is_eq, values)
        (force,) = pullback(weights)
        force = when_any(
            ~tree.all_finite(force), lambda: empty_groups.pull(constraints, x, weights), force
        )
        direction = tree.add(gradient, force)
        sound = tree.all_finite(direction)
        steered, mean = normal_force.let_through(
            domain, x, direction, state.mean_direction, dual.updates
        )

        work = Work.of(tree.mul(direction, tree.sub(x, state.last_params)))
        dual, damping = dual.ascend(layout.is_eq, values, work, options.limits(layout, x))
        dual = _resized(dual, capacity)
        violation = tree.max_abs(tree.finite_or_zero(layout.clip(values)))
        stepped = jax.lax.stop_gradient(_packed(dual, violation, x, mean))
        steered = tree.where(sound, tree.scale(damping, steered), tree.zeros_like(x))
        return tree.cast_like(steered, updates), tree.where(sound, stepped, state)

    return common.transformation(init, update, eq, ineq)


def _packed(dual: Multipliers, violation: Array, x: PyTree, mean: PyTree) -> ExactPenaltyState:
    """Users have saved this layout. Its zeros tell the state from one of an earlier rule."""
    zero = jnp.zeros_like(dual.penalty)
    ascent = *dual[2:-1], zero, zero, zero, dual.updates
    return ExactPenaltyState(dual.penalty, violation, dual.multipliers, ascent, x, zero, mean)


def _count(problem: Problem, params: PyTree) -> int:
    try:
        return common.BoundConstraints(problem, params, ()).layout.size
    except Exception:  # They need their arguments. A real fault shows in `update`, which has them.
        return _DEFAULT_CAPACITY


def _resized(dual: Multipliers, size: int) -> Multipliers:
    def resize(leaf: Array) -> Array:
        return jnp.pad(leaf[:size], (0, max(size - leaf.size, 0))) if leaf.ndim else leaf

    return jax.tree.map(resize, dual)


class MirrorMapState(NamedTuple):
    """An entropic domain's dual point, which keeps weights that `params + updates` rounds away."""

    dual_point: PyTree


def apply_mirror_map(domain: PyTree) -> optax.GradientTransformationExtraArgs:
    """Takes the incoming update as a step in the dual space of `domain`. It comes last in a chain.

    After `optax.apply_updates` the parameters are in the domain. An update that is not finite is
    skipped.

    >>> tx = optax.chain(optax.sgd(1.0), ep.apply_mirror_map(ep.Box(0.0, 1.0)))
    >>> params = jnp.array([0.5])
    >>> updates, state = tx.update(jnp.array([2.0]), tx.init(params), params)
    >>> print(optax.apply_updates(params, updates))
    [0.]
    """
    domain = as_domain(domain)
    is_plain = domain._is_euclidean and domain._is_convex

    def init(params: PyTree) -> MirrorMapState:
        return MirrorMapState(None if is_plain else common.first_dual(domain, params))

    def update(
        updates: PyTree, state: MirrorMapState, params: PyTree = None, **_: Any
    ) -> tuple[PyTree, MirrorMapState]:
        common.require_params(params, "apply_mirror_map")
        x = common.widen(params)
        if not jax.tree.leaves(x):  # As in an empty partition.
            return updates, state
        step = tree.where(tree.all_finite(updates), updates, tree.zeros_like(updates))
        y = x if is_plain else common.current_dual(domain, state.dual_point, params)
        x_next, y = mirror_step(domain, y, step, -1.0)
        state = MirrorMapState(None if is_plain else domain._retain(y))
        return common.update_towards(domain, x_next, params, updates), state

    return common.transformation(init, update)
