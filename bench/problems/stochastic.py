"""Stochastic programs whose expectations have closed forms, in their natural units."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.stats import norm

import epsmd_jax as ep


class Program(NamedTuple):
    """`problem` is sampled; `truth` is the same with exact expectations. x is one vector."""

    problem: ep.Problem
    truth: ep.Problem
    start: np.ndarray
    sample_optimum: Callable | None = None  # Where the optimum on given draws has a closed form.


def _normals(*shape: int) -> Callable:
    return lambda key: jax.random.normal(key, shape)


def _pair(loss: Callable, sample: Callable, mean_loss: Callable, start, **constraints) -> Program:
    sampled = ep.Problem(ep.Expectation(loss, sample), **constraints)
    return Program(sampled, ep.Problem(mean_loss, **constraints), np.asarray(start, float))


def _mean_excess(mean, spread):
    """`E max(X, 0)` for a Gaussian X."""
    return mean * norm.cdf(mean / spread) + spread * norm.pdf(mean / spread)


def least_squares(condition: float) -> Program:
    random = np.random.default_rng(0)
    rotation, _ = np.linalg.qr(random.normal(size=(20, 20)))
    root = rotation * np.geomspace(1, condition**-0.5, 20)[None]
    true = 3 * random.normal(size=20)
    return _pair(
        lambda w, z: ((w - true) @ root @ z[:20] - 0.1 * z[20]) ** 2,
        _normals(21),
        lambda w: jnp.sum(((w - true) @ root) ** 2) + 0.01,
        np.zeros(20),
        eq=lambda w: jnp.sum(w) - true.sum() - 1,
        ineq=lambda w: w[:3] @ w[:3] - 0.8 * true[:3] @ true[:3],
    )


def newsvendor() -> Program:
    means, prices = np.linspace(20, 200, 10), np.linspace(2, 6, 10)
    return _pair(
        lambda orders, z: jnp.sum(orders) - prices @ jnp.minimum(orders, means * (1 + 0.3 * z)),
        _normals(10),
        lambda orders: (
            jnp.sum(orders) - prices @ (orders - _mean_excess(orders - means, 0.3 * means))
        ),
        np.ones(10),
        ineq=lambda orders: jnp.sum(orders) - 0.8 * means.sum(),
        domain=ep.Box(0, None),
    )


def _market(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """Daily mean returns as fractions, and a square root of their covariance."""
    random = np.random.default_rng(1)
    spreads = random.uniform(0.012, 0.028, assets)
    covariance = (0.3 + 0.7 * np.eye(assets)) * np.outer(spreads, spreads)
    return 0.03 * spreads + 1e-4 * random.normal(size=assets), np.linalg.cholesky(covariance)


def cvar() -> Program:
    """The last entry of x is the threshold t."""
    means, root = _market(12)
    return _pair(
        lambda x, z: x[-1] + jnp.maximum(-(means + root @ z) @ x[:-1] - x[-1], 0) / 0.05,
        _normals(12),
        lambda x: (
            x[-1] + _mean_excess(-means @ x[:-1] - x[-1], jnp.linalg.norm(x[:-1] @ root)) / 0.05
        ),
        np.append(np.full(12, 1 / 12), 0),
        eq=lambda x: jnp.sum(x[:-1]) - 1,
        ineq=lambda x: means.mean() - means @ x[:-1],
        domain=ep.Box(np.append(np.zeros(12), -np.inf), None),
    )


def double_integrator() -> Program:
    speeds = 0.1 * np.tri(40)
    positions = 0.1 * np.tri(40) @ speeds

    def cost(controls, z):
        return jnp.sum((positions @ (controls + 0.3 * z) - 1) ** 2) + 0.01 * controls @ controls

    return _pair(
        cost,
        _normals(40),
        lambda controls: cost(controls, 0) + 0.09 * np.sum(positions**2),
        np.zeros(40),
        eq=lambda controls: speeds[-1] @ controls,
        ineq=lambda controls: speeds @ controls - 0.8,
        domain=ep.Box(-2, 2),
    )


def variance_cap() -> Program:
    """A sampled constraint: the most return under a cap on the variance."""
    means, root = _market(8)
    parts = {
        "objective": lambda w: -means @ w,
        "eq": lambda w: jnp.sum(w) - 1,
        "domain": ep.Box(0, None),
    }
    sampled = ep.Expectation(lambda w, z: (w @ root @ z) ** 2 - 0.015**2, _normals(8))
    exact = ep.Problem(ineq=lambda w: jnp.sum((w @ root) ** 2) - 0.015**2, **parts)
    return Program(ep.Problem(ineq=sampled, **parts), exact, np.full(8, 1 / 8))


def shortfall_limits() -> Program:
    """Sampled constraints with kinks: the cheapest stock that limits each expected shortage."""
    means, costs = np.array([500.0, 80, 3000, 12]), np.array([1.0, 9, 0.2, 40])
    parts = {"objective": lambda stock: costs @ stock, "domain": ep.Box(0, None)}
    sampled = ep.Expectation(
        lambda stock, z: jax.nn.relu(means * (1 + 0.25 * z) - stock) - 0.02 * means, _normals(4)
    )
    exact = ep.Problem(
        ineq=lambda stock: _mean_excess(means - stock, 0.25 * means) - 0.02 * means, **parts
    )
    return Program(ep.Problem(ineq=sampled, **parts), exact, means)


def chance_constraint() -> Program:
    """The most profit for which uncertain use exceeds the capacity one time in ten at most."""
    profits, uses = np.array([3.0, 5, 4, 2]), np.array([2.0, 4, 3, 1.5])

    def overrun(x, z):
        excess = (uses * (1 + 0.2 * z)) @ x - 100  # The surrogate is for the peers.
        return ep.with_surrogate(excess > 0, jax.nn.sigmoid(excess / 0.5)) - 0.1

    def probability(x):
        return norm.cdf((uses @ x - 100) / jnp.linalg.norm(0.2 * uses * x)) - 0.1

    parts = {"objective": lambda x: -profits @ x, "domain": ep.Box(0, 50)}
    sampled = ep.Problem(ineq=ep.Expectation(overrun, _normals(4)), **parts)
    return Program(sampled, ep.Problem(ineq=probability, **parts), np.full(4, 8.0))


def heavy_tails() -> Program:
    """Regression with noise from Student's t of 3 degrees of freedom, whose variance is 3."""
    true, scales = np.linspace(-2, 2, 8), np.geomspace(0.1, 30, 8)

    def sample(key):
        z = jax.random.normal(key, (12,))
        return scales * z[:8], z[8] / jnp.sqrt(jnp.mean(z[9:] ** 2))

    return _pair(
        lambda w, draw: (draw[0] @ (w - true) - draw[1]) ** 2,
        sample,
        lambda w: jnp.sum((scales * (w - true)) ** 2) + 3,
        np.zeros(8),
        ineq=lambda w: w @ w - 9,
    )


def phase_retrieval() -> Program:
    """A nonconvex objective, the same at x and −x."""
    true = np.linspace(0.2, 1, 10)

    def mean_loss(x):
        return (
            3 * (x @ x) ** 2
            + 3 * (true @ true) ** 2
            - 2 * (x @ x) * (true @ true)
            - 4 * (x @ true) ** 2
            + 1
        )

    return _pair(
        lambda x, z: ((z[:10] @ x) ** 2 - (z[:10] @ true) ** 2 - z[10]) ** 2,
        _normals(11),
        mean_loss,
        np.eye(10)[0] + 0.1,
        ineq=lambda x: x @ x - 0.9 * true @ true,
    )


def allocation(size: int) -> Program:
    """Meets `size` uncertain demands from one budget, at a weighted squared error."""
    random = np.random.default_rng(2)
    means, weights = random.uniform(1, 100, size), random.uniform(0.1, 10, size)

    def sample_optimum(draws) -> np.ndarray:
        demands = means if draws is None else 2 * means * np.mean(draws, axis=0, dtype=float)

        def at_price(price: float) -> np.ndarray:
            return np.maximum(demands - price / weights, 0)

        return at_price(
            scipy.optimize.brentq(lambda p: at_price(p).sum() - 0.7 * means.sum(), 0, 1e4)
        )

    program = _pair(
        lambda x, u: weights @ (x - 2 * means * u) ** 2,
        lambda key: jax.random.uniform(key, (size,)),
        lambda x: weights @ ((x - means) ** 2 + means**2 / 3),
        np.zeros(size),
        ineq=lambda x: jnp.sum(x) - 0.7 * means.sum(),
        domain=ep.Box(0, None),
    )
    return program._replace(sample_optimum=sample_optimum)


def inventory() -> Program:
    """A year's production, month by month, with a cost on stock and nine times that on backlog."""
    means = 400 + 150 * np.sin(np.arange(12) / 2)

    def cost(made, z):
        def month(stock, change):
            return stock + change, jnp.maximum(stock + change, -9 * (stock + change))

        return jnp.sum(jax.lax.scan(month, 0 * made[0], made - means * (1 + 0.2 * z))[1])

    def mean_cost(made):
        stock = jnp.cumsum(made - means)
        return jnp.sum(stock + 10 * _mean_excess(-stock, 0.2 * np.cumsum(means**2) ** 0.5))

    limits = {"ineq": lambda made: made - 560, "domain": ep.Box(0, None)}
    return _pair(cost, _normals(12), mean_cost, means * 0.9, **limits)


def project() -> Program:
    """Shortens the longest path through four phases, each of two chains of two jobs."""
    days = np.random.default_rng(3).uniform(10, 20, (4, 2, 2))

    def length(saved, z):
        return (days * (1 + 0.25 * z) - saved.reshape(days.shape)).sum(2).max(1).sum()

    def mean_length(saved):
        first, second = (days - saved.reshape(days.shape)).sum(2).T
        return jnp.sum(second + _mean_excess(first - second, 0.25 * (days**2).sum((1, 2)) ** 0.5))

    limits = {"ineq": lambda saved: saved @ saved - 100, "domain": ep.Box(0, None)}
    return _pair(length, _normals(4, 2, 2), mean_length, np.ones(16), **limits)


PROGRAMS = {
    "least squares, condition 10": functools.partial(least_squares, 1e1),
    "least squares, condition 1e3": functools.partial(least_squares, 1e3),
    "least squares, condition 1e5": functools.partial(least_squares, 1e5),
    "newsvendor": newsvendor,
    "CVaR": cvar,
    "double integrator": double_integrator,
    "variance cap": variance_cap,
    "shortfall limits": shortfall_limits,
    "chance constraint": chance_constraint,
    "heavy tails": heavy_tails,
    "phase retrieval": phase_retrieval,
    "1,000 variables": functools.partial(allocation, 1000),
    "inventory": inventory,
    "project network": project,
}


def screening(inputs: np.ndarray, malignant: np.ndarray, cap: float) -> tuple[ep.Problem, tuple]:
    """A logistic fit that caps the loss on the malignant cases, on batches of 32."""

    def loss(w, inputs, malignant):
        return jnp.mean(jax.nn.softplus((1 - 2 * malignant) * (inputs @ w)))

    def missed(w, inputs, malignant):
        return jnp.mean(malignant * jax.nn.softplus(-(inputs @ w))) - cap

    data = np.column_stack([inputs, np.ones(len(inputs))]), malignant.astype(float)
    return ep.Problem(ep.Minibatch(loss, 32), ineq=ep.Minibatch(missed, 32)), data


def breast_cancer() -> tuple[ep.Problem, tuple]:
    """On the first ten columns, unscaled. The optimum is 0.156831."""
    from sklearn.datasets import load_breast_cancer

    features, is_benign = load_breast_cancer(return_X_y=True)
    return screening(features[:, :10], 1 - is_benign, 0.04)
