"""First and later calls under `jit` and `vmap`, by the clock, each in a fresh process.

python -m bench.compiled [--only NAME ...] [--baseline FOLDER]
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.problems import speed, stochastic

BATCH, SEEDS, LIMIT = 4096, 16, 120


def _hs71(constant):
    return ep.solve(speed.HS71, speed.HS71_START, args=(constant,))


def _many(count: int):
    return jax.vmap(_hs71), (np.linspace(35, 45, count),)


def _portfolios():
    def solve(*market):
        return ep.solve(speed.PORTFOLIO, speed.PORTFOLIO_START, args=market)

    return jax.vmap(solve), speed.portfolios(BATCH)


def _seeds():
    problem, _, start, _ = stochastic.PROGRAMS["variance cap"]()
    keys = jax.random.split(jax.random.key(0), SEEDS)
    return jax.vmap(lambda key: ep.solve(problem, start, key=key)), (keys,)


WORK = {
    "HS71": lambda: (_hs71, (40.0,)),
    "4,096 of HS71": functools.partial(_many, BATCH),
    "40,960 of HS71": functools.partial(_many, 10 * BATCH),
    "4,096 portfolios": _portfolios,
    "16 seeds": _seeds,
}


def measure(name: str) -> tuple[float, float, float, bool]:
    """The first call, the best later one, the program's bytes, and whether all succeeded."""
    jax.config.update("jax_enable_x64", True)
    function, inputs = WORK[name]()
    inputs = jax.tree.map(jnp.asarray, inputs)
    program, compiling = harness.timed_once(lambda: jax.jit(function).lower(*inputs).compile())
    (timing,) = harness.timed_together(lambda: program(*inputs), repeats=7)
    memory = program.memory_analysis()
    first = compiling + timing.compile_seconds + timing.seconds
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return first, timing.seconds, size, bool(timing.output.success.all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--baseline", type=Path, help="a folder with only another `epsmd_jax`")
    options = parser.parse_args()

    def row(name: str) -> list:
        first, later, size, succeeded = harness.in_fresh_process(measure, name, limit=LIMIT)
        cells = [name, *map(harness.duration, (first, later)), f"{size / 1e6:.2g} MB", succeeded]
        if options.baseline:
            with harness.using_package(options.baseline):
                before = harness.in_fresh_process(measure, name, limit=LIMIT)
            cells += [f"{before[0] / first:.2g}×", f"{before[1] / later:.2g}×"]
        return cells

    header = ["work", "first call", "later", "memory", "all succeed"]
    harness.print_machine()
    harness.print_table(
        header + ["sooner", "faster"] * bool(options.baseline), map(row, options.only)
    )


if __name__ == "__main__":
    main()
