"""Why a run ended."""

import enum

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.support import tree


class Status(enum.IntEnum):
    """Why a run ended. `result.status` holds these codes; `.message` says what to try."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    INFEASIBLE = 3
    DIVERGING = 4
    NOT_FINITE = 5
    STALLED = 6
    INVALID_INPUT = 7
    INTERRUPTED = 8
    RESTORED = 9
    TOO_LITTLE_DATA = 10

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged: the point is feasible and stationary within tolerance.",
    Status.OUT_OF_STEPS: (
        "Out of steps. Go on with `state=result.state` and a larger `max_steps`, or loosen the "
        "tolerances."
    ),
    Status.INFEASIBLE: (
        "Stuck at an infeasible point: no step nearby lowers the violation. Check that the "
        "constraints can hold together (inequalities are <= 0), or try another start."
    ),
    Status.DIVERGING: (
        "Diverging: x grows without bound. The problem may be unbounded; add a constraint or a "
        "domain, or lower a step size that you chose."
    ),
    Status.NOT_FINITE: (
        "A value was not finite; x is the last good point. Start where the functions are defined, "
        "keep x there with a domain, or lower a step size that you chose."
    ),
    Status.STALLED: (
        "Stalled: steps no longer gain, but the point did not pass the test. If the problem loses "
        "digits, use float64 or loosen `optimality_tol`. A jump, or a kink inside "
        "`while_loop` or a custom derivative, ends so too."
    ),
    Status.INVALID_INPUT: (
        "Invalid input: the start is not finite, or a traced setting is out of range, such as "
        "`lower > upper` or a negative radius. Outside `jit` and `vmap` an error names the setting."
    ),
    Status.INTERRUPTED: "Interrupted. Go on with `state=result.state`.",
    Status.TOO_LITTLE_DATA: (
        "Too little data: the constraints can be met on the sample, but not shown to hold with the "
        "`confidence` asked for. Add rows or draws, loosen the constraints, or lower `confidence`."
    ),
    Status.RESTORED: "Restored: the point is feasible within tolerance.",
}

# A verdict is a status plus CULPRIT_UNIT times an index into CULPRITS.
CULPRIT_UNIT = 16
CULPRITS = ("", "`objective`", "`eq`", "`ineq`", "The gradient of `objective`, `eq` or `ineq`")


def first_of(*cases: tuple[Array | bool, int | Array]) -> Array:
    """The verdict of the first case that applies, or `RUNNING`."""
    verdict = jnp.int32(Status.RUNNING)
    for applies, code in reversed(cases):
        verdict = jnp.where(applies, jnp.int32(code), verdict)
    return verdict


def blame(
    objective: tree.PyTree, constraints: Array, num_eq: int, gradients_finite: Array
) -> Array:
    """`NOT_FINITE` with the first function at fault, or `RUNNING` if there is none."""
    parts = (objective, constraints[:num_eq], constraints[num_eq:])
    finite = [*map(tree.all_finite, parts), gradients_finite]
    return first_of(
        *((~ok, Status.NOT_FINITE + CULPRIT_UNIT * index) for index, ok in enumerate(finite, 1))
    )
