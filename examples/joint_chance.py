"""The cheapest reserves with which no region runs short, 19 times in 20.

python examples/joint_chance.py
"""

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep

USUAL = np.array([5200.0, 800.0, 140.0])  # Demand, in tonnes.
PRICES = np.array([1.0, 4.0, 30.0])


def demands(key):
    """Lognormal, and correlated through the weather."""
    weather, *local = jax.random.normal(key, (4,))
    return USUAL * jnp.exp(0.15 * weather + 0.2 * jnp.array(local))


def runs_short(reserves, demand):
    return jnp.any(demand > reserves)


problem = ep.Problem(
    lambda reserves: PRICES @ reserves,
    ineq=ep.Expectation(lambda reserves, demand: runs_short(reserves, demand) - 0.05, demands),
    domain=ep.Box(0, None),
)


def main() -> tuple[ep.Result, float]:
    result = ep.solve(problem, USUAL, key=jax.random.key(0))
    fresh = jax.vmap(demands)(jax.random.split(jax.random.key(1), 10**6))
    risk = float(jax.vmap(runs_short, (None, 0))(result.x, fresh).mean())
    print(result, f"On a million fresh draws, some region runs short in {risk:.2%}.", sep="\n")
    return result, risk


if __name__ == "__main__":
    main()
