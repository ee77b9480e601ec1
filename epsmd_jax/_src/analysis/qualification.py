"""The constraint qualification at a point."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epsmd_jax._src.analysis.finding import Finding
from epsmd_jax._src.domains import euclidean
from epsmd_jax._src.feasibility.certify import Certifier
from epsmd_jax._src.feasibility.linearization import Linearization
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.problem import Problem, constraint_key
from epsmd_jax._src.support import PyTree, checks, tree
from epsmd_jax._src.verdict.tolerances import Tolerances


def check_qualification(
    problem: Problem,
    x: PyTree,
    *,
    args: Any = (),
    key: Array | None = None,
    active_only: bool = False,
) -> Finding:
    """Tests the constraint qualification of definition 1 at `x`.

    It holds if some direction into X lowers every inequality, and such directions can move the
    equalities any way at all. If it fails, multipliers may not exist and no penalty need be exact.
    The witness is then `(eq_weights, ineq_weights)`, shaped like the constraints: weights, none
    negative on an inequality, whose combination no direction into X can lower.

    Args:
        problem: The problem.
        x: The point, which is first moved into the domain.
        args: Passed on to the functions.
        key: Needed if a constraint is an `Expectation`.
        active_only: Whether to leave out the inequalities that are slack at `x`, as the
            Mangasarian–Fromovitz condition does. The paper keeps them.

    >>> cusp = ep.Problem(lambda x: x, ineq=lambda x: x**2)
    >>> ep.diagnostics.check_qualification(cusp, 0.0).violated
    True
    """
    key, x = constraint_key(problem, key), checks.as_point(x)
    model = Model(problem, checks.as_args(args), x)
    certifier = Certifier(model, Tolerances(), key)
    layout, domain, eps = model.layout, model.domain, tree.eps(x)
    x = domain.project(x)
    x_scales = domain._x_scales(x)
    here = Linearization.at(certifier.population.constraints, layout, x, x_scales)
    if not tree.all_finite((here.values, here.rows.norms)):
        raise ValueError("The constraints or their gradients are not finite at `x`.")
    scales = tree.nonzero(here.jacobian.row_norms(x_scales))
    slack = ~layout.is_eq & (here.values < -(eps**0.4) * here.rows.norms)

    # Ask for a small move that lowers the inequalities, towards each corner of a simplex around
    # zero in the equalities. Where none exists the subproblem's multipliers are the certificate.
    small = eps**0.25
    metric = domain._admissible(tree.mul(x_scales, x_scales))
    subproblem = here.subproblem(
        euclidean(domain), scales, metric, jnp.asarray(1 / small, model.dtype)
    )

    def attempt(corner: Array) -> tuple[Array, Array]:
        asked = jnp.where(corner == layout.num_eq, -1, jnp.arange(layout.size) == corner)
        values = jnp.where(
            layout.is_eq, small * asked, jnp.where(slack & active_only, -1 / small, small)
        )
        posed = dataclasses.replace(subproblem, values=values.astype(model.dtype))
        solution = posed.solve(tree.zeros_like(x), jnp.zeros_like(scales))
        return tree.max_abs(layout.clip(solution.linearized)), solution.multipliers

    shortfalls, certificates = jax.lax.map(attempt, jnp.arange(layout.num_eq + 1))
    if jnp.max(shortfalls) <= 1e-2 * small:
        return Finding(
            False, None, "No violation at this point. That is no proof for any other point."
        )
    weights = certificates[jnp.argmax(shortfalls)]
    involved = np.flatnonzero(jnp.abs(weights) > 1e-3 * tree.max_abs(weights))
    message = (
        "The constraint qualification fails: no direction into the domain lowers the witness's "
        f"combination of {', '.join(map(layout.name, involved[:5]))}."
    )
    if np.asarray(slack)[involved].any():
        message += " Some of these are slack here; `active_only=True` leaves them out."
    return Finding(
        True, layout.unflatten(weights / scales / tree.max_abs(weights / scales)), message
    )
