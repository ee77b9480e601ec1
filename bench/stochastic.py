"""Stochastic programs, against the exact optimum of the mean of as many independent draws.

python -m bench.stochastic [--only accuracy rows coverage confidence] [--names NAME ...]
"""

import argparse
import statistics

import jax
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.peers import sample_average
from bench.problems import stochastic

SEEDS, DRAWS, TIMED_SEEDS = 20, 2**15, 4
COUNTS = (2**5, 2**7, 2**9, 2**11, 2**13, 2**15)
TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9, 1e-12)
COVERAGE_SEEDS, COVERAGE_DRAWS = 400, 4096
COVERED = ("least squares, condition 1e3", "newsvendor", "variance cap", "heavy tails")

CONFIDENT = ("variance cap", "shortfall limits", "chance constraint")


def _runs(solve, seeds: int) -> tuple[list, float]:
    """The answers for some seeds, and the median time of those that were warm."""
    runs = [harness.timed_once(lambda s=seed: solve(jax.random.key(s))) for seed in range(seeds)]
    return [answer for answer, _ in runs], np.median([seconds for _, seconds in runs[1:]])


def _soonest(solvers, excess, allowed: float, prepare=None) -> float:
    """The warm time of the first solver whose mean excess is allowed, or else of the last."""
    for solve in solvers:
        points, seconds = _runs(solve, TIMED_SEEDS)
        if np.mean([excess(x) for x in points]) <= allowed:
            break
    return seconds if prepare is None else _runs(prepare(solve), TIMED_SEEDS)[1]


def accuracy_of(name: str, seeds: int) -> dict:
    jax.config.update("jax_enable_x64", True)
    program = stochastic.PROGRAMS[name]()
    problem, start, excess = program.problem, program.start, sample_average.excess_of(program)
    minimize = sample_average.minimizer(problem, start, *sample_average.units_of(program))
    optimum = program.sample_optimum or (lambda draws: minimize(draws, 1e-12))
    draw = sample_average.drawer(problem, DRAWS)
    yardstick = np.mean([excess(x) for x in _runs(lambda key: optimum(draw(key)), seeds)[0]])
    figures = {}
    for bits in (64, 32):
        # JAX remembers a NumPy constant's precision, so each gets a problem of its own.
        with jax.enable_x64(bits == 64):
            own = stochastic.PROGRAMS[name]().problem
            results, seconds = _runs(lambda key, own=own: ep.solve(own, start, key=key), seeds)
        gain = yardstick / np.mean([abs(excess(result.x)) for result in results])
        figures[bits] = gain, sum(bool(result.success) for result in results), seconds

    def slsqp(drawers):
        return (lambda key, d=d, t=t: minimize(d(key), t) for d in drawers for t in TOLERANCES)

    ours = (lambda key, n=n: ep.solve(problem, start, key=key, max_draws=n).x for n in COUNTS)
    sobol = (sample_average.same_draws(problem, start, n) for n in COUNTS)
    race = [_soonest(slsqp(drawers), excess, 2 * yardstick) for drawers in ([draw], sobol)]
    return figures | {"race": [_soonest(ours, excess, 2 * yardstick, jax.jit), *race]}


def accuracy(names: list[str], seeds: int) -> None:
    ratios = []

    def row(name: str) -> list:
        figures = harness.in_fresh_process(accuracy_of, name, seeds, limit=1800)
        (wide, *_), (narrow, *_), race = figures[64], figures[32], figures["race"]
        ratios.append((wide, narrow, race[1] / race[0], race[2] / race[0]))
        gains = (f"{float(f'{gain:.2g}'):,g}×" for gain in (wide, narrow))
        times = map(harness.duration, (figures[64][2], *race))
        return [name, *gains, f"{figures[64][1]}, {figures[32][1]}", *times]

    header = ["program", "gain", "in float32", f"successes of {seeds}", "warm call"]
    header += ["race: ours", "the peer", "the peer on Sobol points"]
    harness.print_table(header, map(row, names))
    means = (f"{statistics.geometric_mean(column):.3g}" for column in zip(*ratios, strict=True))
    print("Geometric means of the gains, and of each peer's time over ours:", *means, "\n")


def million_rows() -> None:
    random = np.random.default_rng(0)
    inputs = random.normal(size=(10**6, 19)) * np.geomspace(0.1, 100, 19)
    odds = inputs @ (random.normal(size=19) / np.geomspace(0.1, 100, 19)) / 2
    sampled, data = stochastic.screening(inputs, odds + random.logistic(size=10**6) > 0, 0.15)
    whole, data = ep.Problem(sampled.objective.fn, ineq=sampled.ineq.fn), jax.device_put(data)
    ours, throughout = harness.timed_together(
        *(
            lambda p=problem: ep.solve(p, np.zeros(20), args=data, key=jax.random.key(0))
            for problem in (sampled, whole)
        ),
        repeats=1,
    )
    gap = ours.output.objective / throughout.output.objective - 1
    entries = {
        "Minibatch": (ours, f"{gap:.0e} above; success {ours.output.success}"),
        "all rows throughout": (throughout, ""),
    }
    harness.print_table(
        ["work", "solver", "time", "against ours", "compile", "accuracy"],
        harness.comparison("a million rows", entries),
    )


def coverage() -> None:
    def row(name: str) -> list:
        problem, truth, start, _ = stochastic.PROGRAMS[name]()

        def one(key):
            result = ep.solve(problem, start, key=key, max_draws=COVERAGE_DRAWS)
            return result, ep.standard_errors(problem, result)

        runs = [one(jax.random.key(seed)) for seed in range(COVERAGE_SEEDS)]
        best, cells = ep.solve(truth, start), []
        for field in ("x", "objective", "ineq_multipliers"):
            values, errors = (
                np.array([getattr(run[side], field) for run in runs]) for side in (0, 1)
            )
            # An entry that a bound pins has no error to cover.
            varies = ~(errors <= 1e-9 * np.abs(values).max())
            covered = np.abs(values - np.asarray(getattr(best, field))) <= 1.96 * errors
            cells.append(f"{covered[varies].mean():.1%}")
        return [name, *cells]

    harness.print_table(["95% intervals cover", "x", "objective", "multipliers"], map(row, COVERED))


def confidence() -> None:
    def row(name: str) -> list:
        problem, truth, start, _ = stochastic.PROGRAMS[name]()
        options = {"confidence": 0.95, "max_draws": COVERAGE_DRAWS}
        keys = map(jax.random.key, range(COVERAGE_SEEDS))
        runs = [ep.solve(problem, start, key=key, **options) for key in keys]
        holds = [np.all(truth.ineq(run.x) <= 0) for run in runs]
        return [name, f"{np.mean([run.success for run in runs]):.1%}", f"{np.mean(holds):.1%}"]

    harness.print_table(["at a confidence of 0.95", "success", "feasible"], map(row, CONFIDENT))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {
        "accuracy": lambda: accuracy(options.names, options.seeds),
        "rows": million_rows,
        "coverage": coverage,
        "confidence": confidence,
    }
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--names", nargs="+", choices=stochastic.PROGRAMS, default=list(stochastic.PROGRAMS)
    )
    parser.add_argument("--seeds", type=int, default=SEEDS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    harness.print_machine()
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
