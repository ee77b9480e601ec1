"""Birge and Louveaux's farmer plants 500 acres, and trades once the yields are known.

python examples/farmer.py FIGURE
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import epsmd_jax as ep

PLANTING, FEED = np.array([150.0, 230, 260]), np.array([200.0, 240])


def balance(trades, harvest):
    """Wheat and corn must feed the cattle. Only 6,000 tons of beets fetch the full price."""
    grain = FEED + trades["sold"] - trades["bought"] - harvest[:2]
    return grain, trades["beets"].sum() - harvest[2], trades["beets"][0] - 6000


def outlay(trades, _):
    prices = {"bought": [238, 210], "sold": [-170, -150], "beets": [-36, -10]}
    return sum(jnp.array(prices[name]) @ trades[name] for name in prices)


market = ep.Problem(outlay, ineq=balance, domain=ep.Box(0, None))


def cost(acres, yields):
    nothing = dict.fromkeys(("bought", "sold", "beets"), jnp.zeros(2))
    return PLANTING @ acres + ep.solve(market, nothing, args=(acres * yields,)).objective


def yields(key):
    return np.array([2.5, 3, 20]) * jax.random.uniform(key, (3,), minval=0.8, maxval=1.2)


problem = ep.Problem(
    ep.Expectation(cost, yields), ineq=lambda acres: acres.sum() - 500, domain=ep.Box(0, None)
)


def plan() -> ep.Result:
    return ep.solve(problem, np.full(3, 100.0), key=jax.random.key(0), max_draws=1024)


if __name__ == "__main__":
    result = plan()
    print(result)
    years = jax.vmap(yields)(jax.random.split(jax.random.key(1), 2000))
    profits = -jax.vmap(cost, (None, 0))(result.x, years) / 1000
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    left.bar(["wheat", "corn", "beets"], result.x)
    left.set(ylabel="acres")
    right.hist(profits, 40)
    right.set(xlabel="profit (thousands of dollars)", ylabel="years of 2,000")
    figure.savefig(sys.argv[1], dpi=110)
