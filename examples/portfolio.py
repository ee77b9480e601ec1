"""The efficient frontier of a risk-limited portfolio, from one `vmap` over the risk cap."""

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep

random = np.random.default_rng(0)
volatilities = np.linspace(0.05, 0.3, 10)
returns = 0.02 + 0.3 * volatilities + 0.01 * random.standard_normal(10)
covariance = (0.3 + 0.7 * np.eye(10)) * np.outer(volatilities, volatilities)

problem = ep.Problem(
    lambda weights, cap: -returns @ weights,
    ineq=lambda weights, cap: {"risk": weights @ covariance @ weights - cap**2},
    domain=ep.Simplex(),
)

caps = jnp.array([0.03, 0.06, 0.09, 0.12, 0.15, 0.18, 0.21])  # No portfolio meets the first.
frontier = jax.vmap(lambda cap: ep.solve(problem, jnp.full(10, 0.1), args=(cap,)))(caps)

print("risk cap  return  assets held  status")
for cap, loss, weights, code in zip(
    caps, frontier.objective, frontier.x, frontier.status, strict=True
):
    print(
        f"{cap:8.2f}  {-loss:6.2%}  {int((weights > 1e-4).sum()):11}  {ep.Status(int(code)).name}"
    )
