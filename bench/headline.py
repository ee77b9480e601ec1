"""The README's figure: error against time, from a cold start and warm.

python -m bench.headline FIGURE
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.peers import sample_average
from bench.problems import stochastic

PROGRAMS = ("least squares, condition 1e3", "CVaR", "project network")
DRAWS, SEEDS, TOLERANCES = (2**9, 2**12, 2**15), 10, (1e-3, 1e-5, 1e-7, 1e-9)
OURS, PEER = "epsmd_jax, defaults", "SLSQP on a sample mean, scaled and tuned"


def measure(name: str, solver: str, draws: int, units) -> tuple[float, float, float]:
    """The mean excess, the first call's time, and the median of the later ones.

    The peer's figures are for its quickest tolerance whose error is within a tenth of its least.
    """
    jax.config.update("jax_enable_x64", True)
    problem, _, start, _ = program = stochastic.PROGRAMS[name]()
    settings = [lambda key: ep.solve(problem, start, key=key, max_draws=draws).x]
    if solver == PEER:
        minimize = sample_average.minimizer(problem, start, *units)
        draw = sample_average.drawer(problem, draws)
        settings = [lambda key, t=t: minimize(draw(key), t) for t in TOLERANCES]
    keys = [jax.random.key(seed) for seed in range(SEEDS)]
    runs = [[harness.timed_once(lambda f=f, key=key: f(key)) for key in keys] for f in settings]
    excess = sample_average.excess_of(program)
    errors = np.array([np.mean([excess(x) for x, _ in own]) for own in runs])
    warm = np.array([np.median([seconds for _, seconds in own[1:]]) for own in runs])
    best = np.argmin(np.where(errors <= 1.1 * errors.min(), warm, np.inf))
    return errors[best], runs[0][0][1] - warm[0] + warm[best], warm[best]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, len(PROGRAMS), figsize=(10, 3.5), layout="constrained")
    for name, panel in zip(PROGRAMS, axes, strict=True):
        units = sample_average.units_of(stochastic.PROGRAMS[name]())
        for solver, colour in ((OURS, "C0"), (PEER, "C1")):
            points = [
                harness.in_fresh_process(measure, name, solver, n, units, limit=600) for n in DRAWS
            ]
            errors, cold, warm = np.transpose(points)
            harness.log(name, solver, errors, cold, warm)
            panel.loglog(warm, errors, "o-", color=colour, label=f"{solver}: warm")
            panel.loglog(cold, errors, "o:", color=colour, mfc="white", label="from a cold start")
        panel.set(title=name, xlabel="seconds")
    axes[0].set(ylabel="true objective above its optimum")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
