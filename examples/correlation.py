"""The nearest correlation matrix to one estimated from returns with gaps in them.

Each pair of stocks is compared on the days that both have, so the estimate need not be
semidefinite: some portfolio then seems to have a negative variance. The prices ship with skfolio,
the gaps are made here, and cvxpy checks the answer.
"""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from skfolio.datasets import load_sp500_dataset

import epsmd_jax as ep

DAYS, MISSING = 120, 0.4
returns = load_sp500_dataset().pct_change().iloc[-DAYS:]
returns = returns.mask(np.random.default_rng(0).random(returns.shape) < MISSING)
estimate = returns.corr().to_numpy()
# A pair with more days in common is trusted more.
weights = returns.notna().T.to_numpy(float) @ returns.notna().to_numpy(float) / DAYS

problem = ep.Problem(
    lambda matrix: jnp.sum(weights * (matrix - estimate) ** 2),
    eq=lambda matrix: jnp.diag(matrix) - 1,
    domain=ep.Semidefinite(),
)


def reference_distance() -> float:
    matrix = cvxpy.Variable(estimate.shape, PSD=True)
    distance = cvxpy.sum_squares(cvxpy.multiply(weights**0.5, matrix - estimate))
    return cvxpy.Problem(cvxpy.Minimize(distance), [cvxpy.diag(matrix) == 1]).solve("CLARABEL")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = ep.solve(problem, estimate)
    print(result.message)
    print(f"Weighted squared distance {result.objective:.7f}; cvxpy {reference_distance():.7f}")
    before, after = (np.linalg.eigvalsh(matrix)[0] for matrix in (estimate, result.x))
    print(f"The least eigenvalue goes from {before:.3f} to {after:.0e}.")
    print(f"No correlation moves by more than {np.abs(result.x - estimate).max():.3f}.")
