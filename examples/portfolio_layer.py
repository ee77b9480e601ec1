"""Learns forecasts through the linear program that turns them into a portfolio.

The prices of 20 S&P 500 stocks ship with skfolio.

python examples/portfolio_layer.py FIGURE
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from skfolio.datasets import load_sp500_dataset

import epsmd_jax as ep

months = load_sp500_dataset().resample("ME").last().pct_change().dropna().to_numpy()
past = np.lib.stride_tricks.sliding_window_view(months[:-1], 12, axis=0)
signals = np.stack([past[..., -1], past[..., -3:].mean(2), past.mean(2), past.std(2)], axis=2)
signals = (signals - signals.mean(1, keepdims=True)) / signals.std(1, keepdims=True)
returns, split = months[12:], 256

problem = ep.Problem(
    lambda weights, forecast: -forecast @ weights,
    eq=lambda weights, _: weights.sum() - 1,
    domain=ep.Box(0, 0.2),
)


def sharpe(params, signals, returns):
    """Without `smoothing` each portfolio is a corner, and its gradient zero."""
    layer = jax.vmap(lambda f: ep.solve(problem, jnp.full(20, 0.05), args=(f,), smoothing=0.3))
    earned = jnp.sum(layer(signals @ params).x * returns, axis=1)
    return 12**0.5 * earned.mean() / earned.std()


@jax.jit
def train():
    """The Sharpe ratio on the training months and on the later ones, at each step."""
    adam = optax.adam(0.03)

    def step(carry, _):
        params, state = carry
        seen, slope = jax.value_and_grad(sharpe)(params, signals[:split], returns[:split])
        updates, state = adam.update(-slope, state)
        return (params + updates, state), (seen, sharpe(params, signals[split:], returns[split:]))

    start = jnp.array([0.5, 0, 0, 0])
    return jax.lax.scan(step, (start, adam.init(start)), length=60)[1]


if __name__ == "__main__":
    seen, later = train()
    print(f"Sharpe {seen[0]:.2f} to {seen[-1]:.2f}; later, {later[0]:.2f} to {later[-1]:.2f}")
    figure, panel = plt.subplots(figsize=(6, 2.8), layout="constrained")
    panel.plot(np.transpose([seen, later]), label=["training months", "later months"])
    panel.set(xlabel="Adam steps", ylabel="yearly Sharpe ratio")
    panel.legend()
    figure.savefig(sys.argv[1], dpi=110)
