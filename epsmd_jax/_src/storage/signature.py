"""Tells one problem from another. Functions cannot be compared, so their values stand for them."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epsmd_jax._src.backends.programs import program
from epsmd_jax._src.core.state import State
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.storage.names import NAMES
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.support.staging import is_key, is_number


def on_host(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def digest(array: Any) -> str:
    return hashlib.sha256(on_host(array).tobytes()).hexdigest()


def digest_of_numbers(content: PyTree) -> str:
    return digest(
        np.array([digest(leaf) for leaf in jax.tree.leaves(content) if is_number(leaf)], "S64")
    )


def _fixed_like(leaf: Any, batch_axes: int) -> Any:
    shape = leaf.shape[batch_axes:]
    if is_key(leaf):
        return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(leaf)), shape)
    return jnp.ones(shape, leaf.dtype)


def signature(problem: Problem, args: tuple[Any, ...], state: State) -> dict[str, Any]:
    batch = state.steps.shape
    member = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[len(batch) :], leaf.dtype), state.x)

    # The state changes as the run goes on, so a fixed one stands for it.
    model_state = jax.tree.map(lambda leaf: _fixed_like(leaf, len(batch)), state.model_state)

    def of_first_member(leaf: Any) -> Any:
        is_batched = is_number(leaf) and np.shape(leaf)[: len(batch)] == batch
        return leaf[(0,) * len(batch)] if is_batched else leaf

    figures: Any = ((), ())
    # Which `args` are batched is not known, so both readings are tried.
    for candidate in (args, jax.tree.map(of_first_member, args)) if batch else (args,):
        try:
            figures = _probe(problem, candidate, member, model_state)
            break
        except (TypeError, ValueError):
            if not batch:
                raise
    return {
        "method": NAMES.get(type(state._inner), type(state._inner).__name__),
        "dtype": str(tree.dtype(state.x)),
        "numbers": digest_of_numbers((args, problem.domain)),
        "values": np.asarray(figures[0], float).tolist(),
        "signs": np.asarray(figures[1], float).tolist(),
    }


@program(few_steps=True)
def _probe(
    problem: Problem, args: tuple[Any, ...], zeros: PyTree, model_state: PyTree
) -> tuple[jax.Array, jax.Array]:
    model = Model(problem, args, zeros, state=model_state)
    sizes, signs = [], []
    for centre, spread in ((1.0, 0.4), (0.0, 10.0)):
        x = model.domain._enter(
            jax.tree.map(lambda v, c=centre, s=spread: c + s * v, tree.scatter(zeros, 3))
        )
        objective, constraints = model.evaluate(x, model.draw_expectations(jax.random.key(0)))
        mix = jnp.abs(tree.scatter(constraints, 4))
        mixed = tree.vdot(mix, jnp.abs(constraints))
        sizes += [objective, mixed, tree.norm(x), model.layout.num_eq]
        signs.append(tree.vdot(mix, jnp.maximum(constraints, 0)))
    return jnp.nan_to_num(jnp.asarray(sizes, model.dtype)), jnp.nan_to_num(jnp.asarray(signs))


def same_problem(stored: dict[str, Any], current: dict[str, Any]) -> bool:
    """Format 1 has no `signs`, and no `values` where `args` were batched."""
    # Another machine may round differently.
    closeness = 1e-9 if current["dtype"] == "float64" else 1e-4

    def agree(name: str) -> bool:
        values = stored.get(name, ())
        if stored["format"] == 1 and not values:
            return True
        return len(values) == len(current[name]) and np.allclose(
            values, current[name], closeness, 0
        )

    data = current["data"] if stored["format"] > 2 else current["data"].partition(";")[0]
    is_alike = all(stored.get(name, "") == current[name] for name in ("dtype", "numbers"))
    return is_alike and stored.get("data", "") == data and agree("values") and agree("signs")
