"""The first call on HS71 in a new process, tracing and compiling included."""

import functools
import importlib
from pathlib import Path

import jax

import epsmd_jax as ep
from bench import harness
from bench.peers import in_jax
from bench.problems.speed import HS71, HS71_START

LIMIT = 120


def first_call(solver: str) -> tuple[harness.Timing, str]:
    jax.config.update("jax_enable_x64", True)
    importlib.import_module("slsqp_jax")
    jax.devices()
    objective, eq, ineq = (
        functools.partial(fn, constant=40.0) for fn in (HS71.objective, HS71.eq, HS71.ineq)
    )
    problem = ep.Problem(objective, eq=eq, ineq=ineq, domain=HS71.domain)
    solve = in_jax.slsqp_jax if solver == "slsqp-jax" else lambda *inputs: ep.solve(*inputs).x
    x, seconds = harness.timed_once(lambda: solve(problem, HS71_START))
    return harness.Timing(None, seconds, 0), f"objective {objective(x):.7f}"


def rows(baseline: Path | None) -> list:
    entries = {}
    for name, folder in {
        "ours": None,
        "slsqp-jax": None,
        **({"baseline": baseline} if baseline else {}),
    }.items():
        with harness.using_package(folder):
            runs = [
                harness.in_fresh_process(first_call, name, limit=LIMIT)
                for _ in range(1 if name == "slsqp-jax" else 3)
            ]
        entries[name] = min(
            filter(None, runs), key=lambda run: run[0].seconds, default=(None, f"over {LIMIT} s")
        )
    return harness.comparison("HS71", entries)
