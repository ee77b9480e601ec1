"""Fair models on the Adult data, beside Cooper.

python -m bench.fairness FOLDER [--cooper-python PATH]
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.peers.cooper_runner import run_cooper
from bench.problems import adult

SEEDS = range(10)
DUAL_RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
TUNING_SEEDS = range(2)
TIGHTENING = 0.001
FEASIBLE = 1e-6


def score(models: list, data: adult.Split, constraint) -> np.ndarray:
    """The loss, error rate and violation of each model, in float64."""

    def figures(params):
        params, split = jax.tree.map(lambda a: np.asarray(a, float), (params, data))
        error = np.mean((adult.logits(params, split.inputs) > 0) != split.labels)
        return adult.loss(params, *split), error, max(constraint(params, *split).max(), 0)

    with jax.enable_x64():
        return np.array([figures(params) for params in models]).T


def row(name: str, models: list, splits, constraint) -> list[str]:
    cells = [name]
    for data in splits:
        loss, error, violation = score(models, data, constraint)
        cells += [
            f"{loss.mean():.4f} ({loss.max():.4f})",
            f"{error.mean():.4f} ({error.max():.4f})",
        ]
        cells += [f"{violation.max():.1e}", f"{(violation <= FEASIBLE).sum()}/{len(models)}"]
    return cells


def print_rows(rows: list) -> None:
    fields = ("loss, mean (worst)", "error", "worst violation", "feasible")
    harness.print_table(
        ["model", *(f"{s} {f}" for s in ("training", "test") for f in fields)], rows
    )


def cooper_rows(python: str, splits) -> list:
    """Tunes the dual rate, then tightens the bound until every seed is feasible."""
    train = splits[0]

    def run(seeds, bound, rate, decays):
        return run_cooper(python, train, [(seed, bound, rate, decays) for seed in seeds])[0]

    def merit(setting):
        loss, _, violation = score(run(TUNING_SEEDS, adult.PARITY, *setting), train, adult.parity)
        return np.mean(loss + violation)  # A weight above the multipliers, so the penalty is exact.

    rate, decays = min(itertools.product(DUAL_RATES, (0, 1)), key=merit)
    rows = []
    for bound in np.arange(adult.PARITY, 0, -TIGHTENING):
        models = run(SEEDS, bound, rate, decays)
        name = f"Cooper, dual rate {rate}{' decaying' * decays}, bound {bound:.3f}"
        rows.append(row(name, models, splits, adult.parity))
        if bound == adult.PARITY:
            problem = ep.Problem(adult.loss, ineq=adult.parity)
            restored = [ep.restore(problem, model, args=tuple(train)).x for model in models]
            rows.append(row(f"{name}, then `restore`", restored, splits, adult.parity))
        if score(models, train, adult.parity)[2].max() <= FEASIBLE:
            break
    return rows


def our_rows(starts: list, splits, constraint) -> list:
    def models(enforced):
        return [
            adult.train(start, splits[0], seed, enforced).x
            for seed, start in zip(SEEDS, starts, strict=True)
        ]

    return [
        row("unconstrained", models(None), splits, constraint),
        row("ours", models(constraint), splits, constraint),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds adult.data and adult.test, gzipped or not")
    parser.add_argument("--cooper-python", help="a Python with the `cooper` extra installed")
    options = parser.parse_args()
    splits = adult.load(options.folder)
    features = splits[0].inputs.shape[1]

    print("A linear model under true-positive rates\n")
    linear = {"w2": np.zeros(features, np.float32), "b2": np.float32(0)}
    print_rows(our_rows([linear] * len(SEEDS), splits, adult.opportunity))

    print("A network under parity\n")
    rows = our_rows([adult.first_network(features, seed) for seed in SEEDS], splits, adult.parity)
    print_rows(rows + (cooper_rows(options.cooper_python, splits) if options.cooper_python else []))


if __name__ == "__main__":
    main()
