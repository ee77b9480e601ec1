"""The largest rows of the paper's Table 1, from zero and from the least-squares fit.

Every solver gets the loss as a quadratic form, and the fit, ready made.
"""

from pathlib import Path

import casadi
import jax
import numpy as np
import scipy.optimize

import epsmd_jax as ep
from bench import harness
from bench.peers.ipopt import IPOPT_QUIET
from bench.problems import paper

LIMIT = 90
QUADRATIC = ep.Problem(lambda w, gram, moment: w @ (gram @ w - 2 * moment), eq=paper.is_binary)


def ours(gram, moment):
    jax.config.update("jax_enable_x64", True)
    args = jax.device_put((gram, moment))
    return lambda start: np.asarray(ep.solve(QUADRATIC, start, args=args).x)


def slsqp(gram, moment):
    return lambda start: (
        scipy.optimize.minimize(
            lambda w: (w @ gram @ w - 2 * moment @ w, 2 * (gram @ w - moment)),
            start,
            jac=True,
            constraints={"type": "eq", "fun": lambda w: w**2 - 1, "jac": lambda w: np.diag(2 * w)},
            method="SLSQP",
        ).x
    )


def ipopt(gram, moment):
    w = casadi.MX.sym("w", len(moment))
    loss = casadi.bilin(gram, w, w) - 2 * casadi.dot(moment, w)
    model = {"x": w, "f": loss, "g": w * w - 1}
    solver = casadi.nlpsol("ipopt", "ipopt", model, IPOPT_QUIET | {"ipopt.max_iter": 100})
    return lambda start: solver(x0=start, lbg=0, ubg=0)["x"].full().ravel()


def time_solver(build, samples: int, features: int, from_fit: bool) -> harness.Timing:
    inputs, targets = paper.regression_data(samples, features, 0).train
    gram, moment = inputs.T @ inputs / len(inputs), inputs.T @ targets / len(inputs)
    start = np.linalg.solve(gram, moment) if from_fit else np.zeros(features)
    solve, build_seconds = harness.timed_once(lambda: build(gram, moment))
    (timing,) = harness.timed_together(lambda: solve(start))
    return timing._replace(compile_seconds=timing.compile_seconds + build_seconds)


def case_rows(samples: int, features: int, from_fit: bool, baseline: Path | None) -> list:
    truth, entries = paper.regression_data(samples, features, 0).weights, {}
    solvers = {
        "ours": ours,
        "SLSQP": slsqp,
        "Ipopt": ipopt,
        **({"baseline": ours} if baseline else {}),
    }
    for name, build in solvers.items():
        with harness.using_package(baseline if name == "baseline" else None):
            run = harness.in_fresh_process(
                time_solver, build, samples, features, from_fit, limit=LIMIT
            )
        if run is None:
            entries[name] = None, f"over {LIMIT} s"
        else:
            recovered = np.sum(np.abs(run.output - truth) <= 1e-6)
            entries[name] = run, f"{recovered} of {features} weights"
    start = "the fit" if from_fit else "zero"
    return harness.comparison(f"{samples} × {features}, from {start}", entries)


def rows(baseline: Path | None) -> list:
    cases = [(*size, fit) for size in ((800, 500), (1200, 200)) for fit in (False, True)]
    return [row for case in cases for row in case_rows(*case, baseline)]
