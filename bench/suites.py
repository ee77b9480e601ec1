"""Every accuracy suite's outcomes, problem by problem, to tell what a change gains and loses.

    python -m bench.suites RECORD [--only small kinks ...] [--package FOLDER] [--against RECORD]

`--package` records another `epsmd_jax`, such as an earlier release.
"""

import argparse
import json
import statistics
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import epsmd_jax as ep
from bench import harness, jumps
from bench.peers import sample_average
from bench.problems import convex, cutest, hock_schittkowski, kinked, stochastic

GROUP, SECONDS = 20, 900


class Task(NamedTuple):
    """`run()` gives a result and its error, which is small enough at 1 or less."""

    name: str
    run: Callable[[], tuple[ep.Result, float]]


def _against(problem, start, optimum: float, allowed: float, feasible: float = 1e-6):
    result = ep.solve(problem, start)
    excess = (float(result.objective) - optimum) / max(abs(optimum), 1)
    return result, max(excess / allowed, float(result.violation) / feasible)


def _hock_schittkowski(number: int, is_wide: bool) -> Iterator[Task]:
    case = hock_schittkowski.load(number)
    yield Task(f"HS{number}", lambda: _against(*case, 1e-4, 1e-6 if is_wide else 1e-4))


def _rescaled(number: int, is_wide: bool) -> Iterator[Task]:
    case, _ = hock_schittkowski.in_random_units(hock_schittkowski.load(number), seed=0)
    yield Task(f"HS{number}", lambda: _against(*case, 1e-4))


def _cutest(name: str, is_wide: bool) -> Iterator[Task]:
    case = cutest.load(name, (cutest.SMALL | cutest.LARGE)[name])
    yield Task(name, lambda: _against(*case, 1e-4, 1e-6 if is_wide else 1e-4))


def _kinks(name: str, is_wide: bool) -> Iterator[Task]:
    problem, start, optimum = kinked.PROBLEMS[name]()
    best = optimum()
    yield Task(name, lambda: _against(problem, start, best, *(2 * [1e-6 if is_wide else 1e-4])))


def _convex(number: int, is_wide: bool) -> Iterator[Task]:
    for seed in range(1000 * number, 1000 * number + 5):
        dtype, allowed = (np.float64, 1e-6) if is_wide else (np.float32, 2e-4)
        problem, start, assess = convex.model(convex.form_of(number), seed, dtype)

        def run(problem=problem, start=start, assess=assess, allowed=allowed):
            result = ep.solve(problem, start)
            return result, max(assess(result.x)) / allowed

        yield Task(str(seed), run)


def _stochastic(name: str, is_wide: bool) -> Iterator[Task]:
    with jax.enable_x64():
        program = stochastic.PROGRAMS[name]()
        excess = sample_average.excess_of(program)
        unit = abs(excess(program.start)) + abs(float(program.truth.objective(program.start)))
    problem = stochastic.PROGRAMS[name]().problem

    def run(seed: int):
        result = ep.solve(problem, program.start, key=jax.random.key(seed))
        with jax.enable_x64():
            return result, abs(excess(result.x)) / unit / 1e-2

    return (Task(f"{name}, {seed}", lambda seed=seed: run(seed)) for seed in range(2))


def _jumps(name: str, is_wide: bool) -> Iterator[Task]:
    def run(seed: int):
        with jax.enable_x64():
            dtype = np.float64 if is_wide else np.float32
            result, excess, overrun = jumps.outcome(name, dtype, jax.random.key(seed))
        return result, max(excess / 1e-2, overrun / 3)

    return (Task(f"{name}, {seed}", lambda seed=seed: run(seed)) for seed in range(2))


class Suite(NamedTuple):
    tasks: Callable[[Any, bool], Iterator[Task]]
    members: list
    bits: tuple[int, ...] = (64, 32)


SUITES = {
    "hock-schittkowski": Suite(_hock_schittkowski, list(hock_schittkowski.OPTIMA)),
    "rescaled": Suite(_rescaled, list(hock_schittkowski.OPTIMA), (64,)),
    "small": Suite(_cutest, list(cutest.SMALL)),
    "large": Suite(_cutest, list(cutest.LARGE), (64,)),
    "kinks": Suite(_kinks, list(kinked.PROBLEMS)),
    "convex": Suite(_convex, list(range(50))),
    "stochastic": Suite(_stochastic, [n for n in stochastic.PROGRAMS if n != "1,000 variables"]),
    "jumps": Suite(_jumps, list(jumps.MODELS)),
}


def outcomes(suite: str, bits: int, members: list) -> dict[str, list]:
    jax.config.update("jax_enable_x64", bits == 64)
    warnings.filterwarnings("ignore", "Explicitly requested dtype")  # By sif2jax.
    found = {}
    for member in members:
        for name, run in SUITES[suite].tasks(member, bits == 64):
            result, error = run()
            found[name] = [ep.Status(int(result.status)).name, float(error), int(result.steps)]
    return found


def record(names: list[str], jobs: int) -> dict[str, dict]:
    groups = [
        (name, bits, SUITES[name].members[first : first + GROUP])
        for name in names
        for bits in SUITES[name].bits
        for first in range(0, len(SUITES[name].members), GROUP)
    ]
    found: dict[str, dict] = {}
    with ThreadPoolExecutor(jobs) as pool:
        parts = pool.map(lambda g: harness.in_fresh_process(outcomes, *g, limit=SECONDS), groups)
        for (name, bits, _), part in zip(groups, parts, strict=True):
            found.setdefault(f"{name}, float{bits}", {}).update(part or {})
    return found


def solved(found: dict[str, list]) -> set[str]:
    return {n for n, (status, error, _) in found.items() if status == "CONVERGED" and error <= 1}


def elsewhere(found: dict[str, list]) -> set[str]:
    """Successes that miss the reference: false ones, unless the problem has other local minima."""
    return {n for n, (status, *_) in found.items() if status == "CONVERGED"} - solved(found)


def report(new: dict[str, dict], old: dict[str, dict]) -> None:
    def row(suite: str) -> list:
        now, then = new[suite], old.get(suite, new[suite])
        steps = (statistics.geometric_mean(max(o[2], 1) for o in r.values()) for r in (now, then))
        return [
            suite,
            f"{len(solved(now))} of {len(now)}",
            len(solved(then)),
            "{:.1f}; {:.1f}".format(*steps),
            ", ".join(f"{n} ({now[n][0]})" for n in sorted(solved(then) - solved(now)) if n in now),
            ", ".join(sorted(elsewhere(now) - elsewhere(then))),
        ]

    header = ["suite", "solved", "before", "steps; before", "lost", "new successes elsewhere"]
    harness.print_table(header, map(row, new))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path)
    parser.add_argument("--only", nargs="*", choices=SUITES, default=list(SUITES))
    parser.add_argument("--package", type=Path, help="a folder with only another `epsmd_jax`")
    parser.add_argument("--against", type=Path, help="an earlier record")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    found = json.loads(options.record.read_text()) if options.record.exists() else {}
    with harness.using_package(options.package):
        found |= record(options.only, options.jobs)
    options.record.write_text(json.dumps(found))
    report(found, json.loads(options.against.read_text()) if options.against else {})


if __name__ == "__main__":
    main()
