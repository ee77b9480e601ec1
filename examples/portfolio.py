"""The least CVaR under a turnover limit, on 2,500 days of 20 S&P 500 stocks.

Returns are plain fractions, and the kinks are written as they are. The prices ship with skfolio,
and cvxpy checks the answer.
"""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from skfolio.datasets import load_sp500_dataset

import epsmd_jax as ep

TAIL, TURNOVER = 0.05, 0.3
daily = load_sp500_dataset().pct_change().iloc[-2500:]
returns, held = daily.to_numpy(), np.full(20, 0.05)


def cvar(x, returns):
    losses = -returns @ x["weights"]
    return x["threshold"] + jnp.mean(jax.nn.relu(losses - x["threshold"])) / TAIL


problem = ep.Problem(
    ep.Minibatch(cvar, 64),
    ineq=lambda x, _: {"turnover": jnp.sum(jnp.abs(x["weights"] - held)) - TURNOVER},
    domain={"weights": ep.Simplex(), "threshold": ep.Reals()},
)


def solve() -> ep.Result:
    start = {"weights": held, "threshold": 0.0}
    return ep.solve(problem, start, args=(returns,), key=jax.random.key(0))


def reference_cvar() -> float:
    weights, threshold = cvxpy.Variable(20, nonneg=True), cvxpy.Variable()
    risk = threshold + cvxpy.mean(cvxpy.pos(-returns @ weights - threshold)) / TAIL
    limits = [cvxpy.sum(weights) == 1, cvxpy.norm1(weights - held) <= TURNOVER]
    return cvxpy.Problem(cvxpy.Minimize(risk), limits).solve("CLARABEL")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = solve()
    errors = ep.standard_errors(problem, result, args=(returns,))
    print(result.message)
    print(
        f"Daily CVaR {result.objective:.6%} ± {errors.objective:.3%}; cvxpy {reference_cvar():.6%}"
    )
    for name, trade in zip(daily.columns, result.x["weights"] - held, strict=True):
        if abs(trade) > 1e-6:
            print(f"{name:>5} {trade:+.2%}")
