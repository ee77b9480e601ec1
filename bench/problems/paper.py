"""The problems of the paper's section 5."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep

# Table 1: samples, features, and the paper's test error.
TABLE_1 = (
    (80, 20, 0.00692),
    (80, 50, 0.0865),
    (160, 20, 0.0104),
    (400, 50, 0.0145),
    (400, 100, 0.025),
    (640, 50, 0.0107),
    (800, 200, 0.0331),
    (800, 500, 0.407),
    (1200, 200, 0.025),
)
NOISE_VARIANCE = 0.01


def product(x):
    return (x[0] * x[1]) ** 2


def goldstein_price(x):
    u, v = x
    first = 1 + (u + v + 1) ** 2 * (19 - 14 * u + 3 * u**2 - 14 * v + 6 * u * v + 3 * v**2)
    second = 30 + (2 * u - 3 * v) ** 2 * (18 - 32 * u + 12 * u**2 + 48 * v - 36 * u * v + 27 * v**2)
    return first * second


def bukin(x):
    return 100 * jnp.sqrt(jnp.abs(x[1] - 0.01 * x[0] ** 2)) + 0.01 * jnp.abs(x[0] + 10)


def beale(x):
    return jnp.sum((jnp.array([1.5, 2.25, 2.625]) - x[0] + x[0] * x[1] ** jnp.arange(1, 4)) ** 2)


def triangle(x):
    return jnp.array([0.3 - x[1], -(x[0] + x[1] + 1), x[0] - x[1] - 1])


# Section 5.1. The paper gives no boxes or starts; these are ours.
PLANAR = {
    "product": (ep.Problem(product, eq=lambda x: x[0] - x[1], domain=ep.Box(-2, 2)), [1.8, -1.0]),
    "Goldstein-Price": (
        ep.Problem(goldstein_price, eq=lambda x: x[1] + 0.5, domain=ep.Box(-1.5, 1.5)),
        [-1.2, 1.0],
    ),
    "Bukin": (ep.Problem(bukin, ineq=triangle, domain=ep.Box(-3, 3)), [2.5, 2.5]),
    "Beale": (ep.Problem(beale, eq=lambda x: x @ x - 4, domain=ep.Box(-3, 3)), [0.5, -2.5]),
}


def with_gradient_noise(problem: ep.Problem, size: int, noise: float) -> ep.Problem:
    """Adds independent N(0, noise²) to each entry of the objective's gradient."""
    objective = ep.Expectation(
        lambda x, draw: problem.objective(x) + noise * draw @ x,
        lambda key: jax.random.normal(key, (size,)),
    )
    return ep.Problem(objective, eq=problem.eq, ineq=problem.ineq, domain=problem.domain)


def inverse_root(first, count):
    return first / jnp.sqrt(count + 1.0)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def stochastic_rosenbrock(n: int) -> ep.Problem:
    """Section 5.2: one random term of the sum a step, on the sphere through the minimiser."""

    def term(x, index):
        here, following = x[index], x[index + 1]
        return 100 * (following - here**2) ** 2 + (1 - here) ** 2

    return ep.Problem(
        ep.Expectation(term, lambda key: jax.random.randint(key, (), 0, n - 1, jnp.int32)),
        eq=lambda x: x @ x - n,
        domain=ep.Ball(2 * n**0.5),
    )


# Section 5.3. The solution is 1, with multiplier 4.
PARABOLA = ep.Problem(lambda x: (x - 3) ** 2, ineq=lambda x: x - 1)

# Figure 1 and section 5.4, with a bounded objective. The solution is (0, 0).
WEDGE = ep.Problem(
    lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, ineq=lambda x: jnp.array([x[0], x[1] - x[0]])
)


class Regression(NamedTuple):
    train: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]
    weights: np.ndarray


def regression_data(samples: int, features: int, seed: int) -> Regression:
    """Section 5.5, with weights of ±1. Four fifths of the samples are for training."""
    random = np.random.default_rng([seed, samples, features])
    weights = np.where(random.random(features) < 0.3, 1.0, -1.0)
    inputs = random.standard_normal((samples, features))
    targets = inputs @ weights + NOISE_VARIANCE**0.5 * random.standard_normal(samples)
    split = samples * 4 // 5
    return Regression((inputs[:split], targets[:split]), (inputs[split:], targets[split:]), weights)


def squared_error(w, inputs, targets):
    return jnp.sum((inputs @ w - targets) ** 2)


def is_binary(w, inputs, targets):
    return w**2 - 1


def binary_regression(domain=None) -> ep.Problem:
    return ep.Problem(squared_error, eq=is_binary, domain=domain or ep.Reals())


def regression_method(inputs: np.ndarray) -> ep.Subgradient:
    """The paper's settings, with the step capped at the reciprocal of the loss's curvature."""
    cap = 1 / (2 * np.linalg.norm(inputs, 2) ** 2)
    return ep.Subgradient(jax.tree_util.Partial(_capped_harmonic, cap), penalty=1e-3, kappa=1.1)


def _capped_harmonic(cap, count):
    return jnp.minimum(0.1 / (count + 1), cap)
