"""Thousands of small problems in one `vmap`. Times are for one problem."""

import functools
from pathlib import Path

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import epsmd_jax as ep
from bench import harness
from bench.peers.ipopt import IPOPT_QUIET
from bench.problems import speed

BATCH = 4096
SERIAL_STRIDE = 32  # A peer that solves one problem at a time gets every 32nd.
SLSQP_JAX_BATCHES, SLSQP_JAX_LIMIT = (4, 64), 90
FAMILIES = {
    "HS71": (speed.HS71, speed.HS71_START, lambda: (np.linspace(35, 45, BATCH),)),
    "portfolios": (speed.PORTFOLIO, speed.PORTFOLIO_START, lambda: speed.portfolios(BATCH)),
}


def _slsqp(objective, gradient, start, bounds, eq, ineq):
    constraints = [
        {"type": kind, "fun": fun, "jac": jac} for kind, (fun, jac) in (("eq", eq), ("ineq", ineq))
    ]
    return scipy.optimize.minimize(
        objective,
        start,
        jac=gradient,
        bounds=bounds,
        constraints=constraints,
        method="SLSQP",
        tol=1e-8,
    ).x


def slsqp_hs71(constant):
    def gradient(x):
        return np.array(
            [
                x[3] * (2 * x[0] + x[1] + x[2]),
                x[0] * x[3],
                x[0] * x[3] + 1,
                x[0] * (x[0] + x[1] + x[2]),
            ]
        )

    eq = (lambda x: x @ x - constant, lambda x: 2 * x)
    ineq = (lambda x: x.prod() - 25, lambda x: x.prod() / x)
    return _slsqp(
        lambda x: speed.HS71.objective(x, constant),
        gradient,
        speed.HS71_START,
        [(1, 5)] * 4,
        eq,
        ineq,
    )


def slsqp_portfolio(returns, covariance, cap):
    eq = (lambda w: w.sum() - 1, np.ones_like)
    ineq = (lambda w: cap - w @ covariance @ w, lambda w: -2 * covariance @ w)
    return _slsqp(
        lambda w: -returns @ w,
        lambda w: -returns,
        speed.PORTFOLIO_START,
        [(0, 1)] * speed.ASSETS,
        eq,
        ineq,
    )


def ipopt(family: str):
    """Built once, with the instance's numbers as parameters."""
    _, start, make_args = FAMILIES[family]
    n = start.size
    x, p = casadi.SX.sym("x", n), casadi.SX.sym("p", sum(a[0].size for a in make_args()))
    if family == "HS71":
        f, g, box = (
            speed.HS71.objective(x, p),
            [casadi.sumsqr(x) - p, speed.HS71.ineq(x, p)],
            (1, 5),
        )
    else:
        risk = casadi.bilin(casadi.reshape(p[n:-1], n, n), x, x)
        f, g, box = -casadi.dot(p[:n], x), [casadi.sum1(x) - 1, risk - p[-1]], (0, 1)
    solver = casadi.nlpsol(
        "ipopt", "ipopt", {"x": x, "p": p, "f": f, "g": casadi.vertcat(*g)}, IPOPT_QUIET
    )

    def solve(*args):
        numbers = np.concatenate([np.ravel(a) for a in args])
        answer = solver(x0=start, p=numbers, lbx=box[0], ubx=box[1], lbg=[0, -np.inf], ubg=0)
        return answer["x"].full().ravel()

    return solve


def slsqp_jax_batch(family: str, count: int) -> harness.Timing:
    import optimistix
    import slsqp_jax

    jax.config.update("jax_enable_x64", True)
    problem, start, make_args = FAMILIES[family]
    eq = problem.eq or (lambda w, *_: w.sum() - 1)
    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=lambda x, args: eq(x, *args)[None],
        ineq_constraint_fn=lambda x, args: -problem.ineq(x, *args)[None],
        n_eq_constraints=1,
        n_ineq_constraints=1,
        bounds=np.tile((1.0, 5.0) if family == "HS71" else (0.0, 1.0), (start.size, 1)),
    )

    def objective(x, args):
        return problem.objective(x, *args), None

    def solve(*args):
        options = {"has_aux": True, "max_steps": 100, "throw": False}
        return optimistix.minimise(objective, solver, jnp.asarray(start), args, **options).value

    args = [a[:: BATCH // count] for a in make_args()]
    (timing,) = harness.timed_together(
        functools.partial(jax.jit(jax.vmap(solve)), *args), repeats=1
    )
    return timing._replace(output=np.array(timing.output))


def best_slsqp_jax(family: str) -> harness.Timing | None:
    """The batch size that takes it least time a problem, among those that end in time."""
    timings = []
    for count in SLSQP_JAX_BATCHES:
        timing = harness.in_fresh_process(slsqp_jax_batch, family, count, limit=SLSQP_JAX_LIMIT)
        if timing is None:
            break
        timings.append(timing)
    return min(timings, key=lambda timing: timing.seconds / len(timing.output), default=None)


def batch_alone(family: str) -> harness.Timing:
    jax.config.update("jax_enable_x64", True)
    problem, start, make_args = FAMILIES[family]
    solve_all = jax.jit(jax.vmap(lambda *a: ep.solve(problem, start, args=a)))
    (timing,) = harness.timed_together(functools.partial(solve_all, *map(jnp.asarray, make_args())))
    return timing._replace(output=np.array(timing.output.x))


def family_rows(family: str, slsqp, baseline: Path | None, with_slsqp_jax: bool) -> list:
    problem, start, make_args = FAMILIES[family]
    args = tuple(map(jnp.asarray, make_args()))
    some = list(zip(*(a[::SERIAL_STRIDE] for a in make_args()), strict=True))
    solve_all = jax.jit(jax.vmap(lambda *a: ep.solve(problem, start, args=a)))
    serial = [
        lambda peer=peer: np.array([peer(*a) for a in some]) for peer in (slsqp, ipopt(family))
    ]
    ours, *peers = harness.timed_together(lambda: solve_all(*args), *serial)
    others = dict(zip(("SLSQP", "Ipopt"), peers, strict=True))
    if with_slsqp_jax:
        others["slsqp-jax"] = best_slsqp_jax(family)
    if baseline:
        with harness.using_package(baseline):
            others["baseline"] = harness.in_fresh_process(
                batch_alone, family, limit=SLSQP_JAX_LIMIT
            )

    def entry(timing, x):
        stride = BATCH // len(x)
        values = [
            jax.vmap(fn)(x, *(a[::stride] for a in args)) if fn else 0
            for fn in (problem.objective, problem.eq, problem.ineq)
        ]
        outside = jnp.abs(x - jax.vmap(problem.domain.project)(x)).max()
        violation = max(np.abs(values[1]).max(), values[2].max(), outside)
        gap = np.abs(values[0] / ours.output.objective[::stride] - 1).max()
        remark = f"{len(x)} problems; violation {violation:.0e}"
        remark += (
            f"; {ours.output.success.sum()} converged"
            if timing is ours
            else f"; objective within {gap:.0e} of ours"
        )
        return timing._replace(seconds=timing.seconds / len(x)), remark

    entries = {"ours": entry(ours, ours.output.x)}
    for name, peer in others.items():
        late = None, f"no batch had run twice after {SLSQP_JAX_LIMIT} s"
        entries[name] = late if peer is None else entry(peer, peer.output)
    return harness.comparison(family, entries)


def rows(baseline: Path | None, with_slsqp_jax: bool) -> list:
    families = {"HS71": slsqp_hs71, "portfolios": slsqp_portfolio}
    return [
        row for pair in families.items() for row in family_rows(*pair, baseline, with_slsqp_jax)
    ]
