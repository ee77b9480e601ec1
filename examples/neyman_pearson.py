"""A Neyman–Pearson classifier on the Wisconsin breast cancer data, in its raw units.

Missing a malignant case is the grave error, so its loss is capped; the loss on all cases is then as
small as it can be. The data (Wolberg, Street and Mangasarian, 1995) ships with scikit-learn.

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

CAP = 0.04

cancer = load_breast_cancer()
names = [*cancer.feature_names[:10], "constant"]
# The columns run from about 0.06 to 650, and some are nearly collinear.
data = np.column_stack([cancer.data[:, :10], np.ones(len(cancer.data))]), 1.0 - cancer.target


def loss(w, features, malignant):
    return jnp.mean(jax.nn.softplus((1 - 2 * malignant) * (features @ w)))


def excess_malignant_loss(w, features, malignant):
    return jnp.mean(malignant * jax.nn.softplus(-features @ w)) - CAP


problem = ep.Problem(ep.Minibatch(loss, 32), ineq=ep.Minibatch(excess_malignant_loss, 32))


def solve() -> tuple:
    result = ep.solve(problem, jnp.zeros(len(names)), args=data, key=jax.random.key(0))
    return result, ep.standard_errors(problem, result, args=data)


def reference_optimum() -> float:
    """SciPy's SLSQP on all the data, whitened for it."""
    whitened = np.linalg.qr(data[0])[0] * len(data[0]) ** 0.5, data[1]
    room = jax.jit(lambda w: -excess_malignant_loss(w, *whitened))
    return scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(lambda w: loss(w, *whitened))),
        np.zeros(len(names)),
        jac=True,
        constraints={"type": "ineq", "fun": room, "jac": jax.jit(jax.grad(room))},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 1000},
    ).fun


def main(plot: Path) -> None:
    (result, errors), optimum = solve(), reference_optimum()
    print(f"{result.message} It took {result.steps} steps; SLSQP's optimum is {optimum:.6f}.\n")
    print(f"{'':<24}{'estimate':>12}{'standard error':>16}")
    rows = [
        ("loss", result.objective, errors.objective),
        ("price of the cap", result.ineq_multipliers, errors.ineq_multipliers),
        *zip(names, result.x, errors.x, strict=True),
    ]
    for name, value, error in rows:
        print(f"{name:<24}{value:>12.6g}{error:>16.2g}")

    figure = ep.plot.convergence(result)
    figure.axes[0].axhline(optimum, color="black", linestyle=":", label="SLSQP on all the data")
    figure.axes[0].set_title("objective, on one batch")
    figure.axes[0].legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"\nSaved {plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "neyman_pearson.png"))
