"""Exact problems with kinks, against cvxpy or a closed form.

python -m bench.kinks [NAME ...] [--float32]
"""

import argparse

import jax

import epsmd_jax as ep
from bench import harness
from bench.problems.kinked import PROBLEMS


def row(name: str) -> list:
    problem, start, optimum = PROBLEMS[name]()
    (timing,) = harness.timed_together(lambda: ep.solve(problem, start), repeats=1)
    result, best = timing.output, optimum()
    return [
        name,
        ep.Status(int(result.status)).name,
        result.steps,
        f"{(float(result.objective) - best) / abs(best):.0e}",
        f"{result.violation:.0e}",
        harness.duration(timing.seconds),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    header = ["problem", "status", "steps", "relative error", "violation", "time"]
    harness.print_table(header, map(row, options.names))


if __name__ == "__main__":
    main()
