"""A Neyman–Pearson classifier on the Wisconsin breast cancer data.

Missing a malignant case is the grave error, so its loss is capped; the loss on benign cases is then
as small as it can be. The data (Wolberg, Street and Mangasarian, 1995) ships with scikit-learn.

    python examples/neyman_pearson.py [plot.png]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from sklearn.datasets import load_breast_cancer

import epsmd_jax as ep

CAP, RADIUS, SEEDS = 0.05, 5.0, 32

features, is_benign = load_breast_cancer(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)
features = np.column_stack([features, np.ones(len(features))])
benign, malignant = features[is_benign == 1], features[is_benign == 0]


def benign_loss(w, cases):
    return jnp.mean(jax.nn.softplus(cases @ w))


def excess_malignant_loss(w, *_):
    return jnp.mean(jax.nn.softplus(-malignant @ w)) - CAP


problem = ep.Problem(
    ep.Minibatch(benign_loss, 32), ineq=excess_malignant_loss, domain=ep.Ball(RADIUS)
)


def solve_seeds(**options) -> ep.Result:
    def solve(key):
        return ep.solve(problem, jnp.zeros(features.shape[1]), args=(benign,), key=key, **options)

    return jax.vmap(solve)(jax.random.split(jax.random.key(0), SEEDS))


def reference_optimum() -> float:
    """SciPy's SLSQP on all the data."""
    room = jax.jit(lambda w: jnp.array([-excess_malignant_loss(w), RADIUS**2 - w @ w]))
    return scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(lambda w: benign_loss(w, benign))),
        np.zeros(features.shape[1]),
        jac=True,
        constraints={"type": "ineq", "fun": room, "jac": jax.jit(jax.jacrev(room))},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 1000},
    ).fun


def main(plot: Path) -> None:
    result, optimum = solve_seeds(), reference_optimum()
    print(f"Least loss on {len(benign)} benign cases, given {CAP} on {len(malignant)} malignant.\n")
    print(result)
    gaps = result.objective / optimum - 1
    print(f"\nSLSQP on all the data: {optimum:.6f}")
    print(f"Above it by: median {np.median(gaps):.3%}, worst {gaps.max():.3%}")
    print(f"Multiplier: median {np.median(result.ineq_multipliers):.3f}")
    missed, alarms = (malignant @ result.x[0] <= 0).sum(), (benign @ result.x[0] > 0).sum()
    print(f"On this data the first seed misses {missed} malignant cases and flags {alarms} benign.")

    figure = ep.plot.convergence(result)
    figure.axes[0].axhline(optimum, color="black", linestyle=":", label="SLSQP on all the data")
    figure.axes[0].set_title("objective, on one batch")
    figure.axes[0].legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"Saved {plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "neyman_pearson.png"))
