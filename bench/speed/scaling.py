"""Ten times the size. Times are for one step; memory is the compiled program's, inputs included."""

import jax
import jax.numpy as jnp

import epsmd_jax as ep
from bench import harness
from bench.problems import speed

SIZES = (10**4, 10**5, 10**6)


def measure(size: int, sparse: bool) -> tuple[harness.Timing, int]:
    problem, args = speed.large(size, sparse)
    inputs = jax.tree.map(jnp.asarray, (jnp.zeros(size), args))
    solve = jax.jit(lambda x0, args: ep.solve(problem, x0, args=args))
    compiled, compile_seconds = harness.timed_once(solve.lower(*inputs).compile)
    (timing,) = harness.timed_together(
        lambda: compiled(*inputs), repeats=max(1, min(5, 10**6 // size))
    )
    memory = compiled.memory_analysis()
    total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return harness.Timing(
        timing.output, timing.seconds / int(timing.output.steps), compile_seconds
    ), total


def rows() -> list:
    table = []
    for sparse in (False, True):
        last = None
        for size in SIZES:
            timing, memory = measure(size, sparse)
            growth = (
                f"{timing.seconds / last[0]:.1f}× the time, {memory / last[1]:.1f}× the memory"
                if last
                else ""
            )
            status = ep.Status(int(timing.output.status)).name
            outcome = f"{memory / 1e6:.3g} MB; {status} in {timing.output.steps} steps"
            work = f"{'n sparse' if sparse else '10 dense'} constraints, n = {size}"
            table.append(
                [
                    work,
                    "ours",
                    harness.duration(timing.seconds),
                    growth,
                    f"{timing.compile_seconds:.1f} s",
                    outcome,
                ]
            )
            last = timing.seconds, memory
    return table
