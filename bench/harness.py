"""Timing, time limits and tables for the benchmarks."""

import contextlib
import itertools
import multiprocessing
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    output: Any
    seconds: float  # The best warm call.
    compile_seconds: float  # The first call, less a warm one.


def timed_once(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    output = jax.block_until_ready(function())
    return output, time.perf_counter() - began


def timed_together(*functions: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Times the functions in turns, so that a change in the machine's load hits them alike."""
    firsts = [timed_once(function) for function in functions]
    rounds = [[timed_once(function)[1] for function in functions] for _ in range(repeats)]
    bests = [min(column) for column in zip(*rounds, strict=True)]
    return [
        Timing(output, best, max(first - best, 0))
        for (output, first), best in zip(firsts, bests, strict=True)
    ]


def _send_result(pipe: Connection, function: Callable[..., Any], args: tuple) -> None:
    pipe.send(function(*args))


def in_fresh_process(function: Callable[..., Any], *args: Any, limit: float) -> Any:
    """`function(*args)` with cold caches, or `None` if it takes over `limit` seconds."""
    context = multiprocessing.get_context("forkserver")
    # Imported once, which starts no backend and traces nothing.
    context.set_forkserver_preload(["jax", "optax", "scipy.optimize", "scipy.special"])
    inbox, outbox = context.Pipe(duplex=False)
    process = context.Process(target=_send_result, args=(outbox, function, args))
    process.start()
    outbox.close()
    try:
        return inbox.recv() if inbox.poll(limit) else None
    except EOFError:
        raise RuntimeError(f"{function.__name__}{args} failed; its traceback is above.") from None
    finally:
        process.kill()
        process.join()


@contextlib.contextmanager
def using_package(folder: Path | None) -> Iterator[None]:
    """Fresh processes started here import `epsmd_jax` from `folder`, such as an earlier release."""
    before = list(sys.path)
    sys.path[:0] = [] if folder is None else [str(folder)]
    try:
        yield
    finally:
        sys.path[:] = before


def print_table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    for row in itertools.chain((header, ["---"] * len(header)), rows):
        cells = list(map(str, row))
        if len(cells) != len(header):
            raise ValueError(f"{cells} does not fit under {header}.")
        print("| " + " | ".join(cells) + " |", flush=True)
    print(flush=True)


def log(*facts: Any) -> None:
    """Progress goes apart from the tables."""
    print(*facts, file=sys.stderr, flush=True)


def print_machine() -> None:
    print(
        f"{len(os.sched_getaffinity(0))} cores, {platform.machine()}, Python "
        f"{platform.python_version()}, "
        f"JAX {jax.__version__} on {jax.default_backend()}\n"
    )


def duration(seconds: float) -> str:
    unit, name = next(
        (pair for pair in ((1, "s"), (1e-3, "ms")) if seconds >= pair[0]), (1e-6, "µs")
    )
    return f"{seconds / unit:.3g} {name}"


def comparison(work: str, entries: dict[str, tuple[Timing | None, str]]) -> list[list[str]]:
    """Table rows from `{solver: (timing, remark)}`, ours first. A late peer has no timing."""
    ours, rows = next(iter(entries.values()))[0], []
    for solver, (timing, remark) in entries.items():
        cells = ["", "", ""]
        if timing is not None:
            compiling = f"{timing.compile_seconds:.1f} s" if timing.compile_seconds >= 0.05 else ""
            cells = [duration(timing.seconds), f"{timing.seconds / ours.seconds:.3g}×", compiling]
        rows.append(["" if rows else work, solver, *cells, remark])
    return rows
