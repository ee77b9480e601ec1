"""Stochastic programs, against the exact optimum of the mean of the same draws.

python -m bench.stochastic [--only accuracy rows coverage] [--names NAME ...]
"""

import argparse
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.peers import sample_average
from bench.problems import stochastic

SEEDS, DRAWS, TIMED_SEEDS = 20, 2**15, 3
TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9, 1e-12)
COVERAGE_SEEDS, COVERAGE_DRAWS = 400, 4096
COVERED = ("least squares, condition 1e3", "newsvendor", "variance cap", "heavy tails")


def _ours(name: str, seeds: int) -> tuple[list[ep.Result], list[float]]:
    program = stochastic.PROGRAMS[name]()
    runs = [
        harness.timed_once(
            lambda s=seed: ep.solve(program.problem, program.start, key=jax.random.key(s))
        )
        for seed in range(seeds)
    ]
    return [run[0] for run in runs], [run[1] for run in runs]


def _peer_seconds(program, minimize, excess, allowed: float) -> float:
    """Drawing and solving, at the loosest tolerance that stays within twice the yardstick."""
    draw, keys = (
        sample_average.drawer(program.problem, DRAWS),
        jax.random.split(jax.random.key(1), TIMED_SEEDS),
    )
    jax.block_until_ready(draw(keys[0]))
    for tolerance in TOLERANCES:
        points, seconds = zip(
            *(harness.timed_once(lambda k=key, t=tolerance: minimize(draw(k), t)) for key in keys),
            strict=True,
        )
        if np.mean([excess(x) for x in points]) <= allowed:
            break
    return np.mean(seconds)


def accuracy_of(name: str, seeds: int) -> dict:
    jax.config.update("jax_enable_x64", True)
    program = stochastic.PROGRAMS[name]()
    excess = sample_average.excess_of(program)
    minimize = sample_average.minimizer(
        program.problem, program.start, *sample_average.units_of(program)
    )
    yardstick = program.sample_optimum or (lambda draws: minimize(draws, 1e-12))
    figures = {}
    for bits in (64, 32):
        with jax.enable_x64(bits == 64):
            results, seconds = _ours(name, seeds)
            # JAX remembers a NumPy constant's precision, so each gets a problem of its own.
            draws = sample_average.same_draws(
                stochastic.PROGRAMS[name]().problem, program.start.astype(results[0].x.dtype), DRAWS
            )
        best = []
        for seed in range(seeds):
            with jax.enable_x64(bits == 64):
                drawn = draws(jax.random.key(seed))
            best.append(excess(yardstick(jax.tree.map(lambda a: jnp.asarray(a, float), drawn))))
        ours, success = (
            np.array([excess(r.x) for r in results]),
            np.array([r.success for r in results]),
        )
        figures[bits] = {
            "ratio": ours.mean() / np.mean(best),
            "worst": ours.max(where=success, initial=0) / np.mean(best),
            "success": int(success.sum()),
            "yardstick": np.mean(best),
            "first": seconds[0],
            "warm": np.mean(seconds[1:]),
        }
    return figures | {
        "peer": _peer_seconds(program, minimize, excess, 2 * figures[64]["yardstick"])
    }


def accuracy(names: list[str], seeds: int) -> None:
    ratios = []

    def row(name: str) -> list:
        figures = harness.in_fresh_process(accuracy_of, name, seeds, limit=1800)
        wide, narrow = figures[64], figures[32]
        ratios.append(figures["peer"] / wide["warm"])
        return [
            name,
            *(f"{f['ratio']:.2f}" for f in (wide, narrow)),
            f"{wide['success']}, {narrow['success']}",
            f"{max(wide['worst'], narrow['worst']):.1f}",
            f"{wide['first']:.1f} s",
            *map(harness.duration, (wide["warm"], figures["peer"])),
        ]

    header = [
        "program",
        "excess",
        "in float32",
        f"successes of {seeds}",
        "worst success",
        "first call",
        "warm",
        "peer",
    ]
    harness.print_table(header, map(row, names))
    print(
        "The peer's warm time over ours, by the geometric mean: "
        f"{statistics.geometric_mean(ratios):.2f}\n"
    )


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {
        "accuracy": lambda: accuracy(options.names, options.seeds),
        "rows": million_rows,
        "coverage": coverage,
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
