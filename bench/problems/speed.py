"""The problems of the speed benchmark."""

import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep

# HS71, with the equality's constant (40 in the original) as an argument.
HS71 = ep.Problem(
    lambda x, constant: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    eq=lambda x, constant: x @ x - constant,
    ineq=lambda x, constant: 25 - x[0] * x[1] * x[2] * x[3],
    domain=ep.Box(1.0, 5.0),
)
HS71_START = np.array([1.0, 5.0, 5.0, 1.0])

ASSETS = 10
PORTFOLIO = ep.Problem(
    lambda w, returns, covariance, cap: -returns @ w,
    ineq=lambda w, returns, covariance, cap: w @ covariance @ w - cap,
    domain=ep.Simplex(),
)
PORTFOLIO_START = np.full(ASSETS, 1 / ASSETS)


def portfolios(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three-factor markets, each with a cap of 1 to 2 times the equal-weight variance."""
    random = np.random.default_rng(0)
    loadings = 0.1 * random.standard_normal((count, ASSETS, 3))
    own_risk = random.uniform(0.01, 0.05, (count, ASSETS, 1)) * np.eye(ASSETS)
    covariance = loadings @ loadings.transpose(0, 2, 1) + own_risk
    caps = covariance.mean(axis=(1, 2)) * random.uniform(1, 2, count)
    return random.uniform(0.02, 0.15, (count, ASSETS)), covariance, caps


def chain_of_discs(size: int) -> tuple[ep.Problem, tuple[np.ndarray]]:
    """The nearest point to a random target at which each pair of neighbours is in the unit disc."""
    problem = ep.Problem(
        lambda x, target: jnp.sum((x - target) ** 2),
        ineq=lambda x, target: x[:-1] ** 2 + x[1:] ** 2 - 1,
    )
    return problem, (np.random.default_rng(0).standard_normal(size),)
