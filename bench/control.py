"""Closed loops under `jit`, against Ipopt through CasADi with its own warm start.

python -m bench.control [--names NAME ...] [--bits 64 32]
"""

import argparse
import itertools

import casadi
import jax
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.peers.ipopt import IPOPT_QUIET
from bench.problems import control

TICKS, REPEATS = 80, 3
_PUSHES = ("bound_push", "mult_bound_push", "slack_bound_push")
_WARM = {f"ipopt.warm_start_{name}": 1e-6 for name in _PUSHES}
_WARM |= {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-6}


def ipopt(plant: control.Plant):
    """From the state and the last answer to the next. Multipliers are shifted with the plan."""
    n, plan = plant.controls, casadi.SX.sym("plan", plant.bounds.size, control.HORIZON)
    before = now = casadi.SX.sym("now", plant.state.size)
    total, rows = 0, []
    for stage in casadi.horzsplit(plan):
        total += plant.cost(casadi, stage)
        rows += [casadi.vertcat(*plant.advance(casadi, before, stage[:n])) - stage[n:]]
        rows += [plant.limit(casadi, stage)] if plant.limit else []
        before = stage[n:]
    model = {"x": casadi.vec(plan), "p": now, "f": total, "g": casadi.vertcat(*rows)}
    cold, warm = (casadi.nlpsol("s", "ipopt", model, IPOPT_QUIET | o) for o in ({}, _WARM))
    bounds = np.tile(plant.bounds, control.HORIZON)
    lowest = np.tile([0] * plant.state.size + [-np.inf] * bool(plant.limit), control.HORIZON)
    limits = {"lbx": -bounds, "ubx": bounds, "lbg": lowest, "ubg": 0}

    def starts(last) -> dict:
        stages = {
            name: last[name].full().reshape(control.HORIZON, -1) for name in ("x", "lam_x", "lam_g")
        }
        return {f"{name}0": np.vstack([a[1:], a[-1:]]).ravel() for name, a in stages.items()}

    def solve(state, last):
        if last is None:
            return cold(x0=plant.first_plan().ravel(), p=state, **limits), {}
        return warm(p=state, **starts(last), **limits), warm.stats()

    return solve


def fastest(function):
    runs = [harness.timed_once(function) for _ in range(REPEATS)]
    return runs[0][0], min(seconds for _, seconds in runs)


def row(name: str, bits: int) -> list:
    """Both see the states to which our controls lead."""
    jax.config.update("jax_enable_x64", bits == 64)
    plant, random = control.PLANTS[name](), np.random.default_rng(0)
    problem, peer, state = plant.problem(), ipopt(plant), plant.state
    tick = jax.jit(
        lambda now, last: ep.solve(problem, control.shifted(last.x), args=(now,), warm_start=last)
    )
    ours, theirs = ep.solve(problem, plant.first_plan(), args=(state,)), peer(state, None)[0]
    records = []
    for _ in range(TICKS):
        state = np.array(plant.advance(np, state, np.array(ours.x[0], float)))
        state = state + plant.shocks * random.normal(size=state.size)
        ours, seconds = fastest(lambda s=state, last=ours: tick(s, last))
        (theirs, stats), peers = fastest(lambda s=state, last=theirs: peer(s, last))
        gap = (float(ours.objective) - float(theirs["f"])) / max(float(theirs["f"]), 1)
        if stats["success"]:  # A shock can leave no feasible plan.
            records.append((seconds, peers, ours.steps, stats["iter_count"], ours.success, gap))
    seconds, peers, our_steps, steps, success, gap = np.array(records, float).T
    times = (
        " / ".join(harness.duration(of(t)) for of in (np.median, np.max)) for t in (seconds, peers)
    )
    counts = f"{np.median(our_steps):.0f}, {np.median(steps):.0f}"
    return [
        name,
        bits,
        *times,
        counts,
        f"{success.sum():.0f} of {success.size}",
        f"{gap.max():.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", default=list(control.PLANTS))
    parser.add_argument("--bits", nargs="+", type=int, default=[64, 32])
    options = parser.parse_args()
    harness.print_machine()
    header = ["plant", "bits", "ours: median / slowest", "Ipopt's", "median steps"]
    harness.print_table(
        [*header, "successes", "worst excess"],
        itertools.starmap(row, itertools.product(options.names, options.bits)),
    )


if __name__ == "__main__":
    main()
