"""A first and a second plain call in a fresh process, beside a peer's first.

python -m bench.first_call [--only hock-schittkowski stochastic ...] [--baseline FOLDER]
"""

import argparse
import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import epsmd_jax as ep
from bench import harness
from bench.peers import classical, sample_average
from bench.peers.ipopt import with_sparse_derivatives
from bench.problems import cutest, hock_schittkowski, kinked, speed, stochastic

LIMIT = 45
LONGEST_REPEATED = 8
ERROR_BARS = ("least squares, condition 1e3", "newsvendor", "variance cap", "heavy tails")

Calls = tuple[Callable, Callable | None]  # Ours, which says if it succeeded, and the peer's.


def _hock_schittkowski(number: int) -> Calls:
    problem, start, _ = hock_schittkowski.load(number)
    return (
        lambda: ep.solve(problem, start).success,
        lambda: classical.slsqp(classical.Derivatives(problem, start), 0.0, 0),
    )


def _hs71(_: str) -> Calls:
    problem, start = speed.HS71, speed.HS71_START
    return lambda: ep.solve(problem, start, args=(40.0,)).success, None


def _stochastic(name: str) -> Calls:
    program, key = stochastic.PROGRAMS[name](), jax.random.key(0)
    units = functools.cache(lambda: sample_average.units_of(program))

    def peer() -> np.ndarray:
        minimize = sample_average.minimizer(program.problem, program.start, *units())
        return minimize(sample_average.drawer(program.problem, 2**15)(key), 1e-5)

    peer.prepare = units
    return lambda: ep.solve(program.problem, program.start, key=key).success, peer


def _kinked(name: str) -> Calls:
    problem, start, optimum = kinked.PROBLEMS[name]()
    optimum.prepare = lambda: __import__("cvxpy")
    has_peer = "convex_optimum" in optimum.__qualname__
    return lambda: ep.solve(problem, start).success, optimum if has_peer else None


def _large(name: str) -> Calls:
    problem, start, _ = cutest.load(name, cutest.LARGE[name])
    return (
        lambda: ep.solve(problem, start).success,
        lambda: with_sparse_derivatives(problem, start, LIMIT)(),
    )


def _standard_errors(name: str) -> Calls:
    problem, _, start, _ = stochastic.PROGRAMS[name]()
    result = ep.solve(problem, start, key=jax.random.key(0))
    return lambda: np.isfinite(ep.standard_errors(problem, result).x).all(), None


def _scipy(size: int) -> Calls:
    ball = {"type": "ineq", "fun": lambda x: size / 2 - np.linalg.norm(np.asarray(x)) ** 2}
    minimize = functools.partial(
        scipy.optimize.minimize,
        lambda x: float(scipy.optimize.rosen(np.asarray(x))),
        np.zeros(size),
        bounds=[(-2, 2)] * size,
        constraints=ball,
    )
    return lambda: minimize(method=ep.scipy_method).success, lambda: minimize(method="SLSQP").x


class Family(NamedTuple):
    calls: Callable[..., Calls]
    members: list
    peer: str = ""
    average: Callable = statistics.geometric_mean


FAMILIES = {
    "hock-schittkowski": Family(
        _hock_schittkowski, list(hock_schittkowski.OPTIMA), "SLSQP", statistics.median
    ),
    "hs71": Family(_hs71, ["with its constant in `args`"] * 3, "", statistics.median),
    "stochastic": Family(_stochastic, list(stochastic.PROGRAMS), "SLSQP on the mean"),
    "kinks": Family(_kinked, list(kinked.PROBLEMS), "cvxpy"),
    "large": Family(_large, list(cutest.LARGE), "Ipopt"),
    "standard-errors": Family(_standard_errors, list(ERROR_BARS)),
    "scipy": Family(_scipy, [2, 5, 10], "SLSQP"),
}


class Run(NamedTuple):
    first: float
    second: float
    succeeded: bool


def measure(family: str, member, is_peer: bool) -> tuple | None:
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    call = FAMILIES[family].calls(member)[is_peer]
    if call is None:
        return None
    getattr(call, "prepare", list)()
    succeeded, first = harness.timed_once(call)
    repeats = 0 if is_peer else 1 if first > LONGEST_REPEATED else 3
    second = min((harness.timed_once(call)[1] for _ in range(repeats)), default=0)
    return first, second, is_peer or bool(succeeded)


def row(family: str, baseline: Path | None, with_peer: bool) -> list:
    def run(member, folder: Path | None, is_peer: bool) -> Run | None:
        with harness.using_package(folder):
            found = harness.in_fresh_process(measure, family, member, is_peer, limit=LIMIT)
        harness.log(family, member, "peer" if is_peer else folder or "ours", found)
        return found and Run(*found)

    _, members, peer, average = FAMILIES[family]
    ours, peers, before = zip(
        *(
            (
                run(member, None, False),
                run(member, None, True) if peer and with_peer else None,
                baseline and run(member, baseline, False),
            )
            for member in members
        ),
        strict=True,
    )

    def typical(runs: tuple, field: str) -> str:
        times = [getattr(r, field) for r, own in zip(runs, ours, strict=True) if r and own]
        return harness.duration(average(times)) if times else ""

    def successes(runs: tuple) -> str:
        return f"{sum(bool(r and r.succeeded) for r in runs)} of {len(runs)}"

    cells = [family, successes(ours), typical(ours, "first"), typical(ours, "second")]
    cells.append(f"{peer}: {typical(peers, 'first')}" if any(peers) else "")
    if baseline:
        pairs = [(own, old) for own, old in zip(ours, before, strict=True) if own and old]
        ratios = (average([own[i] / old[i] for own, old in pairs]) for i in (0, 1))
        cells += [successes(before), *(f"{ratio:.3g}" for ratio in ratios)]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--baseline", type=Path, help="a folder with only another `epsmd_jax`")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    header = ["problems", "successes", "first call", "second call", "the peer's first call"]
    if options.baseline:
        header += ["the baseline's successes", "first over its", "second over its"]
    harness.print_machine()
    harness.print_table(
        header, (row(name, options.baseline, not options.no_peers) for name in options.only)
    )


if __name__ == "__main__":
    main()
