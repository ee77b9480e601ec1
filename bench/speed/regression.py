"""The largest rows of the paper's Table 1.

Ours starts from zero. The constraints' gradients vanish there, so each peer also gets the
least-squares fit as a start, and its faster run that recovers the weights counts.
"""

import casadi
import numpy as np
import scipy.optimize

import epsmd_jax as ep
from bench import harness
from bench.peers.classical import IPOPT_QUIET
from bench.problems import paper

LIMIT = 25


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
    model = {"x": w, "f": casadi.bilin(gram, w, w) - 2 * casadi.dot(moment, w), "g": w**2 - 1}
    solver = casadi.nlpsol("ipopt", "ipopt", model, IPOPT_QUIET | {"ipopt.max_iter": 100})
    return lambda start: np.ravel(solver(x0=start, lbg=0, ubg=0)["x"])


def time_peer(peer, samples: int, features: int, from_fit: bool) -> harness.Timing:
    inputs, targets = paper.regression_data(samples, features, 0).train
    gram, moment = inputs.T @ inputs / len(inputs), inputs.T @ targets / len(inputs)
    solve, build_seconds = harness.timed_once(lambda: peer(gram, moment))
    (timing,) = harness.timed_together(
        lambda: solve(np.linalg.solve(gram, moment) if from_fit else 0 * moment), repeats=1
    )
    return timing._replace(compile_seconds=build_seconds)


def size_rows(samples: int, features: int) -> list:
    data = paper.regression_data(samples, features, 0)

    def recovers(timing) -> bool:
        return timing is not None and np.abs(timing.output - data.weights).max() <= 1e-6

    (ours,) = harness.timed_together(
        lambda: ep.solve(paper.binary_regression(), np.zeros(features), args=data.train).x
    )
    entries = {"ours": (ours, "recovers from zero" if recovers(ours) else "fails")}
    for name, peer in (("SLSQP", slsqp), ("Ipopt", ipopt)):
        runs = {
            start: harness.in_fresh_process(
                time_peer, peer, samples, features, start != "zero", limit=LIMIT
            )
            for start in ("zero", "the fit")
        }
        good = {start: run for start, run in runs.items() if recovers(run)}
        best = min(good.values(), key=lambda run: run.seconds, default=None)
        entries[name] = (
            best,
            f"recovers from {' and from '.join(good)}" if good else f"no recovery in {LIMIT} s",
        )
    return harness.comparison(f"{samples} × {features}", entries)


def rows() -> list:
    return size_rows(800, 500) + size_rows(1200, 200)
