"""What a chain's state says about its constraints."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from epsmd_jax._src.support import PyTree, checks
from epsmd_jax._src.support.staging import is_traced
from epsmd_jax._src.training.multipliers import MEMORY
from epsmd_jax._src.training.transforms import common
from epsmd_jax._src.training.transforms.links import ExactPenaltyState
from epsmd_jax._src.training.transforms.one_pass import PenaltyTermState

_STANDARD_ERRORS = 3.0
_NEGLIGIBLE = 0.01  # Of a step's change in the value. Without noise, round-off would pass for more.
_MOST_LINES = 40


class ConstraintReport(NamedTuple):
    """What `constraint_report` returns. It prints as a table.

    Attributes:
        multipliers: The estimates of λ.
        values: The constraints' signed means over about the last 60 steps.
        errors: The standard errors of those means.
        unmet: Where a mean is over its limit by three standard errors, and not negligibly.
    """

    multipliers: PyTree
    values: PyTree
    errors: PyTree
    unmet: PyTree

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if is_traced(self) or not all(isinstance(leaf, Array | np.ndarray) for leaf in leaves):
            return f"ConstraintReport{tuple(self)!r}"
        names = (
            jax.tree_util.keystr(path, simple=True, separator=".") + (str([*i]) if i else "")
            for path, leaf in jax.tree.leaves_with_path(self.values)
            for i in np.ndindex(leaf.shape)
        )
        columns = np.array([np.r_[(0.0, *map(np.ravel, jax.tree.leaves(f)))][1:] for f in self])
        if not isinstance(self.values, dict):  # Without the room that a link keeps for more.
            columns = columns[:, : np.flatnonzero(columns.any(0)).max(initial=0) + 1]
        lines = [("constraint", "multiplier", "value", "error", "unmet")]
        for name, row in itertools.islice(zip(names, columns.T, strict=False), _MOST_LINES):
            figures = f"{row[0]:.3g}", f"{row[1]:.3g}", f"{row[2]:.2g}"
            lines.append((name, *figures, "yes" if row[3] else "no"))
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
            for line in lines
        ]
        if (rest := columns[3, _MOST_LINES:]).size:
            text.append(f"and {rest.size} more, of which {np.count_nonzero(rest)} unmet")
        return "\n".join(text)


def constraint_report(state: optax.OptState, *, like: Any = None) -> ConstraintReport:
    """How the constraints of `add_exact_penalty` are doing: their `multipliers`, running mean
    `values`, the standard `errors` of those, and which are `unmet` beyond that noise.

    A limit that stays unmet while its multiplier grows cannot be met, or not by this optimiser.
    The report is a pytree, and works under `jit` and `vmap`. It leaves out a `PerRow`.

    Args:
        state: The optimiser's state, with that link anywhere in it.
        like: `{"eq": ..., "ineq": ...}`, as `constraint_values` gets it; only its shapes are read.
            Each field then has this structure. Without it, each is flat, with equalities first.

    >>> tx = ep.add_exact_penalty(num_constraints=2)
    >>> values = {"ineq": {"cost": -1.0, "risk": 0.5}}
    >>> state = tx.init(0.0)
    >>> for _ in range(3):
    ...     _, state = tx.update(0.0, state, 0.0, constraint_values=values)
    >>> print(ep.constraint_report(state, like=values).unmet["ineq"]["risk"])
    True
    """
    link = common.only_link(
        state, (ExactPenaltyState, PenaltyTermState), "`add_exact_penalty` that is not a `PerRow`"
    )
    read = _flat_report
    for _ in np.shape(link.penalty):  # The states of a batch of runs.
        read = jax.vmap(read)
    report = read(link)
    if like is None:
        return report
    parts = common.by_kind(like, "`like` must be what `constraint_values` gets")
    leaves, structure = jax.tree.flatten(checks.lists_to_arrays(parts))
    shapes, room = list(map(np.shape, leaves)), link.multipliers.shape[-1]
    ends = np.cumsum([0, *map(math.prod, shapes)])
    if ends[-1] > room or (isinstance(link, PenaltyTermState) and ends[-1] < room):
        raise ValueError(f"`like` holds {ends[-1]} numbers, but the link has {room} constraints.")

    def shaped(flat: Array) -> PyTree:
        pieces = zip(jnp.split(flat, ends[1:], axis=-1), shapes, strict=False)
        arrays = [piece.reshape(piece.shape[:-1] + shape) for piece, shape in pieces]
        eq, ineq = jax.tree.unflatten(structure, arrays)
        return {kind: eq if kind == "eq" else ineq for kind in like}

    return ConstraintReport(*map(shaped, report))


def _flat_report(link: ExactPenaltyState | PenaltyTermState) -> ConstraintReport:
    dual = link._dual
    # The mean starts at the first value. A change between two values has twice their variance.
    steps = jnp.maximum(dual.updates - 1, 0).astype(dual.trend.dtype)
    steady = MEMORY / (2 - MEMORY)
    share = steady + (1 - steady) * (1 - MEMORY) ** (2 * steps)
    errors = dual.known_noise * jnp.sqrt(share / 2)
    # Only an equality has a negative multiplier, and it soon has one if its value stays negative.
    excess = jnp.where(dual.multipliers < 0, jnp.abs(dual.trend), dual.trend)
    unmet = excess > _STANDARD_ERRORS * errors + _NEGLIGIBLE * dual.speed
    return ConstraintReport(dual.multipliers, dual.trend, errors, unmet)
