"""Accuracy on 73 Hock–Schittkowski problems, beside five peers.

    python -m bench.hock_schittkowski [--solvers ProxLinear SLSQP] [--figure profile.png]

Each solver's scores are kept in `--folder`, and the report covers all that are there.
"""

import argparse
import functools
import itertools
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.peers import classical, in_jax, ipopt
from bench.problems.hock_schittkowski import OPTIMA, Case, in_random_units, load
from bench.problems.paper import with_gradient_noise

NOISES = (0.1, 1.0)
SEEDS = 5
DRAWS = 10_000
FEASIBLE = 1e-6
# For each column, the bounds on the error and on the violation.
COLUMNS = {"0": (1e-4, FEASIBLE), "0.1": (1e-3, FEASIBLE), "1.0": (1e-3, FEASIBLE)}
FLOAT32_FEASIBLE = 1e-4
SECONDS_A_PROBLEM = 300


def over_noises(run):
    """`run(key, noise)` for every noise level and seed, in one `vmap`."""
    keys = jax.random.split(jax.random.key(0), SEEDS)
    batch = jax.jit(jax.vmap(jax.vmap(run, (0, None)), (None, 0)))(keys, jnp.array(NOISES))
    return {str(n): jax.tree.map(lambda a, i=i: a[i], batch) for i, n in enumerate(NOISES)}


def noisy_solve(case: Case, key, noise, **options) -> ep.Result:
    return ep.solve(
        with_gradient_noise(case.problem, case.start.size, noise), case.start, key=key, **options
    )


# For each column a solver returns points shaped (seeds, settings, n), and perhaps its claims.


def prox_linear(case: Case):
    exact = ep.solve(case.problem, case.start)
    return {"0": (exact.x, exact.success)}


def prox_linear_noisy(case: Case):
    def sample(key):
        return jax.random.normal(key, case.start.shape)

    plain = case.problem
    problem = ep.Problem(
        ep.Expectation(lambda x, draw, noise: plain.objective(x) + noise * draw @ x, sample),
        eq=plain.eq and (lambda x, noise: plain.eq(x)),
        ineq=plain.ineq and (lambda x, noise: plain.ineq(x)),
        domain=plain.domain,
    )

    def seeds(noise: float):
        keys = jax.random.split(jax.random.key(0), SEEDS)
        results = [
            ep.solve(problem, case.start, args=(noise,), key=key, max_draws=DRAWS) for key in keys
        ]
        return np.array([[r.x] for r in results]), np.array([[r.success] for r in results])

    return {str(noise): seeds(noise) for noise in NOISES}


def prox_linear_rescaled(case: Case):
    rescaled, units = in_random_units(case, seed=0)
    result = ep.solve(rescaled.problem, rescaled.start)
    return {"0": (result.x * units, result.success)}


def prox_linear_float32(case: Case):
    result = ep.solve(case.problem, case.start.astype(np.float32))
    return {"0": (result.x, result.success)}


def subgradient(case: Case):
    def sweep(solve):
        def run(first):
            schedule = jax.tree_util.Partial(lambda g, k: g / (k + 1.0) ** 0.75, first)
            return solve(method=ep.Subgradient(schedule, normalize=True, lazy=False)).state.x

        return jax.vmap(run)(jnp.array([0.01, 0.1, 1.0, 10.0]))

    exact = jax.jit(lambda: sweep(functools.partial(ep.solve, case.problem, case.start)))()
    return {"0": exact} | over_noises(
        lambda *run: sweep(functools.partial(noisy_solve, case, *run))
    )


def adam(case: Case):
    settings = jnp.array(list(itertools.product([1e-3, 1e-2, 0.1, 1.0], [0.1, 1.0, 10.0, 100.0])))
    run = jax.jit(
        jax.vmap(
            lambda s, key, noise: in_jax.adam_lagrangian(case.problem, case.start, key, noise, *s),
            (0, None, None),
        )
    )
    return _each_seed(lambda noise, seed: run(settings, jax.random.key(seed), noise))


def _each_seed(run):
    points = {str(noise): np.array([run(noise, seed) for seed in range(SEEDS)]) for noise in NOISES}
    return {"0": run(0.0, 0)} | {n: x.reshape(SEEDS, -1, x.shape[-1]) for n, x in points.items()}


def _classical(solver):
    def run(case: Case):
        derivatives = classical.Derivatives(case.problem, case.start)
        return _each_seed(lambda noise, seed: solver(derivatives, noise, seed))

    return run


def slsqp_on_the_mean(case: Case):
    """The mean of the draws adds one fixed vector to the gradient, and its slope to the values."""
    derivatives = classical.Derivatives(case.problem, case.start)
    objective, gradient = derivatives.objective, derivatives.gradient

    def run(noise: float, seed: int):
        tilt = noise * np.random.default_rng(seed).standard_normal((DRAWS, case.start.size)).mean(0)
        derivatives.objective = lambda x: objective(x) + tilt @ x
        derivatives.gradient = lambda *inputs: gradient(*inputs) + tilt
        return classical.slsqp(derivatives, 0.0, seed)

    return _each_seed(run)


def slsqp_jax(case: Case):
    """Exact gradients only: it compiles anew at each call, which takes 10 to 20 seconds."""
    return {"0": in_jax.slsqp_jax(case.problem, case.start)}


SOLVERS = {
    "ProxLinear": prox_linear,
    "ProxLinear-noisy": prox_linear_noisy,
    "ProxLinear-float32": prox_linear_float32,
    "ProxLinear-rescaled": prox_linear_rescaled,
    "SLSQP": _classical(classical.slsqp),
    "SLSQP-on-the-mean": slsqp_on_the_mean,
    "Ipopt": _classical(ipopt.with_dense_derivatives),
    "slsqp-jax": slsqp_jax,
    "Adam-Lagrangian": adam,
    "Subgradient": subgradient,
}
OURS = ("ProxLinear", "ProxLinear-noisy")


def measure(case: Case, output) -> dict[str, list]:
    points, claims = output if isinstance(output, tuple) else (output, False)
    points = np.array(points, float, ndmin=3)
    problem = case.problem

    def figures(x):
        parts = [jnp.abs(x - problem.domain.project(x))]
        parts += [] if problem.eq is None else [jnp.abs(problem.eq(x))]
        parts += [] if problem.ineq is None else [problem.ineq(x)]
        return (problem.objective(x) - case.optimum) / max(1, abs(case.optimum)), jnp.max(
            jnp.concatenate(parts)
        )

    errors, violations = jax.jit(jax.vmap(jax.vmap(figures)))(points)
    claims = np.broadcast_to(claims, errors.shape)
    return {"error": errors.tolist(), "violation": violations.tolist(), "success": claims.tolist()}


def score_problems(solver: str, numbers: list[int]) -> dict[str, dict]:
    jax.config.update("jax_enable_x64", True)
    scores = {}
    for number in numbers:
        case = load(number)
        with jax.enable_x64(not solver.endswith("float32")):
            outputs = SOLVERS[solver](load(number))
        scores[f"HS{number}"] = {
            column: measure(case, output) for column, output in outputs.items()
        }
        jax.clear_caches()
    return scores


def score_solver(solver: str, jobs: int) -> dict[str, dict]:
    def score(numbers: list[int]) -> dict[str, dict]:
        scores = harness.in_fresh_process(
            score_problems, solver, numbers, limit=SECONDS_A_PROBLEM * len(numbers) ** 0.5
        )
        if scores is None and len(numbers) > 1:  # Find the problem that ran out of time.
            return {name: value for number in numbers for name, value in score([number]).items()}
        return scores or {}

    groups = [list(OPTIMA)[start : start + 5] for start in range(0, len(OPTIMA), 5)]
    with ThreadPoolExecutor(jobs) as pool:
        return {name: value for scores in pool.map(score, groups) for name, value in scores.items()}


def best_errors(scores: dict[str, dict], column: str, feasible: float) -> dict[str, float]:
    """For each problem the median over seeds, at the best setting; infinite where infeasible."""
    errors = dict.fromkeys((f"HS{number}" for number in OPTIMA), np.inf)
    for name, columns in scores.items():
        error, violation = (np.array(columns[column][field]) for field in ("error", "violation"))
        errors[name] = np.median(
            np.where((violation <= feasible) & np.isfinite(error), error, np.inf), axis=0
        ).min()
    return errors


def report(all_scores: dict[str, dict], figure: Path | None) -> None:
    rows, curves = [], {column: {} for column in COLUMNS}
    for solver, scores in all_scores.items():
        cells = []
        for column, (bound, feasible) in COLUMNS.items():
            if column not in next(iter(scores.values())):
                cells.append("not run")
                continue
            errors = curves[column][solver] = best_errors(scores, column, feasible)
            missed = [name for name, error in errors.items() if error > bound]
            cells.append(str(len(OPTIMA) - len(missed)))
            if solver.endswith("float32"):
                loose = sum(
                    e <= bound for e in best_errors(scores, column, FLOAT32_FEASIBLE).values()
                )
                cells[-1] += f" ({loose} at violation {FLOAT32_FEASIBLE})"
            if solver.startswith("ProxLinear"):
                runs = {
                    f: np.array([s[column][f] for s in scores.values()])
                    for f in ("error", "violation", "success")
                }
                print(
                    f"{solver}, noise {column}: missed {' '.join(missed)}; "
                    f"{runs['success'].sum()} of {runs['success'].size} runs claim success, "
                    f"their worst violation {runs['violation'][runs['success']].max():.1e}; "
                    f"{np.isnan(runs['error']).sum()} NaN"
                )
        rows.append([solver, *cells])
    harness.print_table(["solver", *(f"noise {c}" for c in COLUMNS)], rows)
    if figure:
        draw_profile(curves, figure)


def draw_profile(curves: dict[str, dict], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    bounds = np.logspace(-7, 0, 141)
    for ax, (column, solvers) in zip(axes, curves.items(), strict=True):
        for solver, errors in solvers.items():
            solved = [sum(error <= bound for error in errors.values()) for bound in bounds]
            color, width = f"C{list(SOLVERS).index(solver)}", 2.5 if solver in OURS else 1.2
            ax.semilogx(bounds, solved, color=color, linewidth=width, label=solver)
        ax.axvline(COLUMNS[column][0], color="0.7", linestyle=":")
        ax.set(
            title="exact gradients" if column == "0" else f"gradient noise {column}",
            xlabel="error bound",
            ylim=(0, 75),
        )
    axes[0].set_ylabel("problems solved, of 73")
    lines = {line.get_label(): line for ax in axes for line in ax.get_legend_handles_labels()[0]}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--folder", type=Path, default=Path("build/hock_schittkowski"))
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    files = {solver: options.folder / f"{solver}.json" for solver in SOLVERS}
    for solver in options.solvers:
        files[solver].write_text(json.dumps(score_solver(solver, options.jobs)))
    report(
        {s: json.loads(file.read_text()) for s, file in files.items() if file.exists()},
        options.figure,
    )


if __name__ == "__main__":
    main()
