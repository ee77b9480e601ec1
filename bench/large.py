"""Twelve CUTEst problems with over 1,000 variables or constraints, beside Ipopt.

python -m bench.large [NAME ...] [--baseline FOLDER]
"""

import argparse
import statistics
from pathlib import Path

import jax
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.peers.ipopt import with_sparse_derivatives
from bench.problems import cutest

SECONDS = 30
START_UP = 6  # For the process's imports, which are not timed.


def run(solver: str, name: str, first_only: bool) -> tuple[float, float, bool]:
    """The first call's time, a warm one's, and whether the answer is feasible and within 1e-4."""
    jax.config.update("jax_enable_x64", True)
    problem, start, optimum = cutest.load(name, cutest.LARGE[name])
    solve, building = lambda: ep.solve(problem, start).x, 0.0
    if solver == "Ipopt":
        solve, building = harness.timed_once(
            lambda: with_sparse_derivatives(problem, start, SECONDS)
        )
    x, first = harness.timed_once(solve)
    warm = (
        first
        if first_only or first > SECONDS / 2
        else min(harness.timed_once(solve)[1] for _ in range(2))
    )
    rows = [np.abs(problem.eq(x))] if problem.eq else []
    rows += [problem.ineq(x)] if problem.ineq else []
    solved = max(map(np.max, rows)) <= 1e-6 and problem.objective(x) - optimum <= 1e-4 * abs(
        optimum
    )
    return first + building, warm, bool(solved and first + building <= SECONDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cutest.LARGE))
    parser.add_argument("--baseline", type=Path, help="a folder with only another `epsmd_jax`")
    options = parser.parse_args()
    solvers = {
        "ours": None,
        "Ipopt": None,
        **({"baseline": options.baseline} if options.baseline else {}),
    }
    ratios = []

    def row(name: str) -> list:
        runs = {}
        for solver, folder in solvers.items():
            with harness.using_package(folder):
                runs[solver] = harness.in_fresh_process(
                    run, solver, name, folder is not None, limit=SECONDS + START_UP
                )
        if all(runs[solver] and runs[solver][2] for solver in ("ours", "Ipopt")):
            ratios.append(runs["Ipopt"][1] / runs["ours"][1])
        cells = [
            f"over {SECONDS} s"
            if r is None
            else f"{r[0]:.1f} s; {harness.duration(r[1])}{'' if r[2] else '; missed'}"
            for r in runs.values()
        ]
        return [name, *cells]

    harness.print_machine()
    harness.print_table(
        ["problem", *(f"{s}: first; warm" for s in solvers)], map(row, options.names)
    )
    print(
        f"Ipopt's warm time over ours, on the {len(ratios)} both solve: "
        f"{statistics.geometric_mean(ratios):.2f}"
    )


if __name__ == "__main__":
    main()
