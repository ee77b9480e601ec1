"""The efficient frontier of 20 S&P 500 stocks, from one `vmap` over the risk cap.

The prices ship with skfolio, and cvxpy checks the answers.

    python examples/frontier.py [plot.png]
"""

import sys

import cvxpy
import jax
import matplotlib.pyplot as plt
import numpy as np
from skfolio.datasets import load_sp500_dataset

import epsmd_jax as ep

daily = load_sp500_dataset().pct_change().iloc[-2500:]
returns, covariance = 252 * daily.mean().to_numpy(), 252 * daily.cov().to_numpy()
caps = np.linspace(0.13, 0.45, 65)  # No portfolio meets the first few.

problem = ep.Problem(
    lambda weights, cap: -returns @ weights,
    ineq=lambda weights, cap: {"risk": weights @ covariance @ weights - cap**2},
    domain=ep.Simplex(),
)


def solve_frontier() -> ep.Result:
    return jax.vmap(lambda cap: ep.solve(problem, np.full(20, 0.05), args=(cap,)))(caps)


def reference_return(cap: float) -> float:
    """cvxpy's, or −∞ if it finds no portfolio."""
    weights = cvxpy.Variable(20, nonneg=True)
    limits = [cvxpy.sum(weights) == 1, cvxpy.quad_form(weights, covariance) <= cap**2]
    return cvxpy.Problem(cvxpy.Maximize(returns @ weights), limits).solve("CLARABEL")


def main(plot: str) -> None:
    frontier, reference = solve_frontier(), np.array([reference_return(cap) for cap in caps])
    met = np.asarray(frontier.success)
    print(frontier.message)
    print(f"cvxpy finds {np.isfinite(reference).sum()} of the caps feasible.")
    print(f"Largest difference in return: {np.abs(reference + frontier.objective)[met].max():.0e}")

    _, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    ax.plot(100 * caps[met], -100 * frontier.objective[met], label="epsmd_jax")
    ax.plot(100 * caps[::4], 100 * reference[::4], "k+", label="cvxpy")
    ax.plot(
        100 * np.diag(covariance) ** 0.5, 100 * returns, ".", color="0.6", label="single stocks"
    )
    ax.set(xlabel="yearly volatility, %", ylabel="yearly return, %")
    ax.legend()
    plt.savefig(plot, dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1] if len(sys.argv) > 1 else "frontier.png")
