"""Second stages as inner solves, against HiGHS on the same scenarios.

python -m bench.two_stage [--names NAME ...] [--draws N ...] [--bits 64 32]
"""

import argparse
import itertools
import resource

import jax

import epsmd_jax as ep
from bench import harness
from bench.peers import sample_average
from bench.problems import two_stage


def measure(name: str, draws: int, bits: int) -> list:
    jax.config.update("jax_enable_x64", bits == 64)
    program, key = two_stage.PROGRAMS[name](), jax.random.key(0)
    problem = program.problem()
    result, seconds = harness.timed_once(
        lambda: ep.solve(problem, program.start, key=key, max_draws=draws)
    )
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    scenarios = sample_average.same_draws(problem, jax.numpy.asarray(program.start), draws)(key)
    best, highs_seconds = harness.timed_once(lambda: program.by_highs(scenarios).fun)
    excess = (program.by_highs(scenarios, result.x).fun - best) / abs(best)
    harness.log(result)
    status = ep.Status(int(result.status)).name
    return [
        status,
        f"{excess:.0e}",
        *map(harness.duration, (seconds, highs_seconds)),
        f"{memory:.0f} MB",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", default=list(two_stage.PROGRAMS))
    parser.add_argument("--draws", nargs="+", type=int, default=[1024])
    parser.add_argument("--bits", nargs="+", type=int, default=[64, 32])
    options = parser.parse_args()
    cases = itertools.product(options.names, options.draws, options.bits)
    harness.print_table(
        ["program", "scenarios", "bits", "status", "excess", "first call", "HiGHS", "peak memory"],
        ([*case, *harness.in_fresh_process(measure, *case, limit=3000)] for case in cases),
    )


if __name__ == "__main__":
    main()
