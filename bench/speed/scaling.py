"""Ten times the size. Times are for a whole solve; memory is the program's, inputs included."""

import jax
import jax.numpy as jnp

import epsmd_jax as ep
from bench import harness
from bench.problems import speed

SIZES = (10**4, 10**5, 10**6)


def measure(size: int) -> tuple[harness.Timing, int]:
    problem, args = speed.chain_of_discs(size)
    inputs = jax.tree.map(jnp.asarray, (jnp.zeros(size), args))
    solve = jax.jit(lambda x0, args: ep.solve(problem, x0, args=args))
    compiled, compile_seconds = harness.timed_once(lambda: solve.lower(*inputs).compile())
    runs = [harness.timed_once(lambda: compiled(*inputs)) for _ in range(min(5, 10**6 // size))]
    memory = compiled.memory_analysis()
    total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return harness.Timing(runs[0][0], min(run[1] for run in runs), compile_seconds), total


def rows() -> list:
    table, last = [], None
    for size in SIZES:
        timing, memory = measure(size)
        growth = (
            last and f"{timing.seconds / last[0]:.1f}× the time, {memory / last[1]:.1f}× the memory"
        )
        status = ep.Status(int(timing.output.status)).name
        outcome = f"{memory / 1e6:.3g} MB; {status} in {timing.output.steps} steps"
        table.append(
            [
                f"n = {size}",
                "ours",
                harness.duration(timing.seconds),
                growth or "",
                f"{timing.compile_seconds:.1f} s",
                outcome,
            ]
        )
        last = timing.seconds, memory
    return table
