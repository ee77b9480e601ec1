"""Random convex models with kinks, guards and masks, in wild units, with cvxpy's optimum.

A model's form and its numbers have separate seeds, so that one trace serves many. cvxpy gets each
model in units of one; only this library sees the wild ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep

_ROWS, _DECADES = 12, 6


def _pinball(r, unit):
    return jnp.sum(jnp.where(r > 0, 0.8 * r, -0.2 * r))


def _huber(r, unit):
    return jnp.sum(jnp.where(jnp.abs(r) < unit, r * (r / unit), 2 * jnp.abs(r) - unit))


def _guarded(r, unit):
    """A log barrier, with a huge number where it is undefined."""
    room = 30 + r / unit
    return unit * jnp.sum(jnp.where(room > 0, -jnp.log(jnp.where(room > 0, room / 30, 1)), 1e12))


def _capped(r, unit):
    """Every other entry has no cap, written as a huge one."""
    caps = np.where(np.arange(_ROWS) % 2, 1e20, 0.5).astype(r.dtype)
    return -jnp.sum(jnp.minimum(r, caps * unit)) / 4


def _table(r, unit):
    knots, costs = np.array([[-1e3, -1, 0, 2, 1e3], [2e3 - 1.5, 0.5, 0, 1, 2995]], r.dtype)
    return unit * jnp.sum(jnp.interp(r / unit, knots, costs))


def _in_a_scan(r, unit):
    def period(backlog, flow):
        backlog = jnp.maximum(backlog + flow, 0)
        return backlog, backlog

    return jnp.sum(jax.lax.scan(period, jnp.zeros_like(unit), r)[1]) / 4


def _backlog(cp, r):
    backlog, total = 0, 0
    for i in range(_ROWS):
        backlog = cp.pos(backlog + r[i])
        total += backlog
    return total / 4


_MASK = np.arange(_ROWS) % 3 > 0
# Each takes residuals and their unit, and grows with both. Its twin for cvxpy has units of one.
TERMS = {
    "squares": (lambda r, u: jnp.sum(r * (r / u)), lambda cp, r: cp.sum_squares(r)),
    "abs": (lambda r, u: jnp.sum(jnp.abs(r)), lambda cp, r: cp.norm1(r)),
    "hinge": (lambda r, u: jnp.sum(jax.nn.relu(r)), lambda cp, r: cp.sum(cp.pos(r))),
    "max": (lambda r, u: jnp.max(jnp.abs(r)), lambda cp, r: cp.norm_inf(r)),
    "norm": (lambda r, u: jnp.linalg.norm(r), lambda cp, r: cp.norm(r)),
    "groups": (
        lambda r, u: jnp.sum(jnp.linalg.norm(r.reshape(-1, 2), axis=1)),
        lambda cp, r: cp.sum(cp.norm(cp.reshape(r, (_ROWS // 2, 2), "C"), axis=1)),
    ),
    "top three": (lambda r, u: jnp.sum(jnp.sort(r)[-3:]), lambda cp, r: cp.sum_largest(r, 3)),
    "pinball": (_pinball, lambda cp, r: cp.sum(cp.maximum(0.8 * r, -0.2 * r))),
    "huber": (_huber, lambda cp, r: cp.sum(cp.huber(r))),
    "guarded": (_guarded, lambda cp, r: -cp.sum(cp.log(1 + r / 30))),
    "capped": (_capped, lambda cp, r: -(cp.sum(cp.minimum(r[::2], 0.5)) + cp.sum(r[1::2])) / 4),
    "masked sum": (
        lambda r, u: jnp.sum(jnp.abs(jnp.where(_MASK, r, 0))),
        lambda cp, r: cp.norm1(r[_MASK]),
    ),
    "masked max": (
        lambda r, u: jnp.max(jnp.where(_MASK, r, -jnp.inf)),
        lambda cp, r: cp.max(r[_MASK]),
    ),
    "table": (_table, lambda cp, r: cp.sum(cp.maximum(-2 * r - 1.5, -r / 2, r / 2, 3 * r - 5))),
    "scan": (_in_a_scan, _backlog),
}
# With one of these in the objective, its minimum is finite.
_BOUNDING = ("squares", "abs", "max", "norm", "groups", "pinball", "huber", "table")


class Form(NamedTuple):
    size: int
    terms: tuple[str, ...]
    limited: tuple[str, ...]
    has_equality: bool
    has_bounds: bool


def form_of(seed: int) -> Form:
    random = np.random.default_rng(seed)
    others, limited = (random.choice(list(TERMS), random.integers(3)).tolist() for _ in range(2))
    terms = (str(random.choice(_BOUNDING)), *others)
    return Form(
        int(random.integers(2, 9)), terms, tuple(limited), *(random.random(2) < 0.5).tolist()
    )


class Model(NamedTuple):
    """`assess(x)` gives the excess objective and the violation, both relative, in float64."""

    problem: ep.Problem
    start: np.ndarray
    assess: Any


HARDSHIPS = ("sizes", "far start", "simplex", "projected")


def model(form: Form, seed: int, dtype, hardship: str | None = None) -> Model:
    """A hardship is one of: variables whose sizes differ by up to 1e25; a start up to 1e9 times too
    large or too small; a simplex of any size; or a box that is known only by its projection."""
    import cvxpy as cp

    random, names = np.random.default_rng(seed), (*form.terms, *form.limited)
    count, size = len(names), form.size

    def wild(*shape):
        return 10 ** random.uniform(-_DECADES, _DECADES, shape)

    matrices, offsets = random.normal(size=(count, _ROWS, size)), random.normal(size=(count, _ROWS))
    weights = np.append(1, 10 ** random.uniform(-2, -0.7, len(form.terms) - 1))
    inside, normal = random.uniform(-0.5, 0.5, size), random.normal(size=size)
    if hardship == "simplex":
        inside = random.dirichlet(np.ones(size))
    z = cp.Variable(size, value=inside)
    parts = [
        TERMS[name][1](cp, a @ z + b) for name, a, b in zip(names, matrices, offsets, strict=True)
    ]
    objective = sum(w * part for w, part in zip(weights, parts, strict=False))
    limited = parts[len(weights) :]
    limits = np.array([part.value + random.uniform(0.1, 1) for part in limited])
    rows = [part <= limit for part, limit in zip(limited, limits, strict=True)]
    rows += [normal @ (z - inside) == 0] * form.has_equality
    lower, upper = inside - random.uniform(0, 1, size), inside + 10 ** random.uniform(-1, 9, size)
    bounds = [z >= lower, z <= np.minimum(upper, 1e3)] * (
        form.has_bounds or hardship == "projected"
    )
    if hardship == "simplex":
        bounds = [z >= 0, cp.sum(z) == 1]
    optimum = cp.Problem(cp.Minimize(objective), rows + bounds).solve("CLARABEL")

    units, data_units, cost_unit, row_unit = wild(size), wild(count), wild(), wild()
    if hardship == "sizes":
        units = 10 ** random.uniform(-12.5, 12.5, size)
    if hardship == "simplex":
        units = np.full(size, 10 ** random.uniform(-9, 9))
    box = np.array([lower * units, upper * units], dtype)
    domain = ep.Box(*box) if bounds else ep.Reals()
    if hardship == "simplex":
        domain = ep.Simplex(total=dtype(units[0]))
    if hardship == "projected":
        domain = ep.Projection(lambda x: jnp.clip(x, *box))
    numbers = {
        "matrices": matrices * data_units[:, None, None] / units,
        "offsets": offsets * data_units[:, None],
        "units": data_units,
        "prices": cost_unit * weights / data_units[: len(weights)],
        "limits": limits * data_units[len(weights) :],
        "normal": row_unit * normal / units,
        "level": row_unit * normal @ inside,
    }
    raw = {name: np.asarray(value, dtype) for name, value in numbers.items()}

    def term(i: int, x):
        residuals = jnp.asarray(raw["matrices"])[i] @ x + jnp.asarray(raw["offsets"])[i]
        return TERMS[names[i]][0](residuals, jnp.asarray(raw["units"])[i])

    def terms(places, x):
        return jnp.stack([term(i, x) for i in places])

    problem = ep.Problem(
        lambda x: raw["prices"] @ terms(range(len(weights)), x),
        eq=(lambda x: raw["normal"] @ x - raw["level"]) if form.has_equality else None,
        ineq=(lambda x: terms(range(len(weights), count), x) - raw["limits"]) if limited else None,
        domain=domain,
    )

    def assess(x) -> tuple[float, float]:
        z.value = np.asarray(x, float) / units
        violation = max([0, *(np.max(row.violation()) for row in rows + bounds)])
        return (objective.value - optimum) / max(abs(optimum), 1), violation

    start = random.integers(2) * random.normal(size=size) * units
    if hardship == "far start":
        start = random.normal(size=size) * units * 10 ** random.uniform(-9, 9)
    return Model(problem, start.astype(dtype), assess)
