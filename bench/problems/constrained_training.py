"""Training tasks under constraints, on data that ships with scikit-learn, mlxtend and skfolio.

Each is written as a user would, in its own units. The multiplier rule was developed on
`DEVELOPMENT`, so only `HELD_OUT` shows how it generalises. Keep those out of any tuning.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import epsmd_jax as ep

STEPS, BATCH = 1500, 128


class Task(NamedTuple):
    """Attributes:
    figures: From `(params, key, *rows)` to the objective and the constrained figures.
    limits: What the figures may be at most; the first `num_eq` must be just that.
    dual_rate: The middle of the peer's grid.
    """

    first: Callable[[jax.Array], Any]
    figures: Callable[..., tuple[jax.Array, jax.Array]]
    data: tuple[np.ndarray, ...]
    limits: np.ndarray
    dual_rate: float
    num_eq: int = 0

    @property
    def is_eq(self) -> np.ndarray:
        return np.arange(self.limits.size) < self.num_eq

    def violation(self, figures) -> jax.Array:
        """The worst along the last axis, as a share of its limit."""
        excess = (figures - self.limits) / np.abs(self.limits)
        return jnp.max(jnp.where(self.is_eq, jnp.abs(excess), jnp.maximum(excess, 0)), axis=-1)


def layers(key, *widths):
    keys = jax.random.split(key, len(widths) - 1)
    return [
        (jax.random.normal(own, (a, b)) / a**0.5, jnp.zeros(b))
        for own, (a, b) in zip(keys, itertools.pairwise(widths), strict=True)
    ]


def network(params, inputs):
    for weights, bias in params[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias[None])
    return inputs @ params[-1][0] + params[-1][1][None]


def group_means(values, members):
    """NaN for a group that the batch lacks, with no NaN in the gradient."""
    counts = members.sum(0)
    return jnp.where(counts > 0, values @ members / jnp.maximum(counts, 1), jnp.nan)


def _standardised(table):
    return ((table - table.mean(0)) / table.std(0)).astype(np.float32)


def _digits():
    images, labels = datasets.load_digits(return_X_y=True)
    return (images / 16).astype(np.float32), labels


def _losses(params, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(network(params, images), labels)


def _squares(params):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))


def parity() -> Task:
    """Diabetes: the mean predicted risk differs by at most 0.02 between the young and the old,
    the sexes, and the lean and the heavy."""
    table, progress = datasets.load_diabetes(return_X_y=True)
    is_high = table[:, :3] > np.median(table[:, :3], 0)

    def figures(params, _, inputs, labels, members):
        logits = network(params, inputs)[:, 0]
        risks = jax.nn.sigmoid(logits)
        gaps = group_means(risks, members) - group_means(risks, 1 - members)
        loss = optax.sigmoid_binary_cross_entropy(logits, labels).mean() + 3e-3 * _squares(params)
        return loss, jnp.concatenate([gaps, -gaps])

    data = _standardised(table), np.float32(progress > np.median(progress)), np.float32(is_high)
    return Task(lambda key: layers(key, 10, 16, 1), figures, data, np.full(6, 0.02), 0.03)


def class_caps() -> Task:
    """Digits: the least weights with which each class's loss is at most 0.1."""

    def figures(params, _, images, labels):
        members = jax.nn.one_hot(labels, 10)
        return _squares(params), group_means(_losses(params, images, labels), members)

    return Task(lambda key: layers(key, 64, 32, 10), figures, _digits(), np.full(10, 0.1), 1.0)


def autoencoder() -> Task:
    """Digits: a variational autoencoder's least rate at a squared error of 2.5."""

    def first(key):
        return layers(key, 64, 32, 16), layers(jax.random.fold_in(key, 1), 8, 32, 64)

    def figures(params, key, images):
        mean, log_spread = jnp.split(network(params[0], images), 2, 1)
        code = mean + jnp.exp(log_spread) * jax.random.normal(key, mean.shape)
        rate = jnp.sum((mean**2 + jnp.exp(2 * log_spread) - 1) / 2 - log_spread, 1).mean()
        errors = jax.nn.sigmoid(network(params[1], code)) - images
        return rate, jnp.sum(errors**2, 1).mean()[None]

    return Task(first, figures, _digits()[:1], np.array([2.5]), 0.01)


def weight_budget() -> Task:
    """Digits: the least loss for weights whose absolute values sum to 150."""

    def figures(params, _, images, labels):
        size = sum(jnp.sum(jnp.abs(weights)) for weights, _ in params)
        return _losses(params, images, labels).mean(), size[None]

    return Task(lambda key: layers(key, 64, 32, 10), figures, _digits(), np.array([150.0]), 1e-7)


def counted_misses() -> Task:
    """Breast cancer: the least loss on benign cases at which 5% of malignant ones are missed."""
    table, is_benign = datasets.load_breast_cancer(return_X_y=True)

    def figures(params, _, inputs, benign):
        scores = network(params, inputs)[:, 0]
        missed = ep.with_surrogate(scores < 0, jax.nn.sigmoid(-2 * scores))
        loss = jnp.mean(benign * jax.nn.softplus(scores)) + 3e-3 * _squares(params)
        return loss, group_means(missed, 1 - benign[:, None])

    data = _standardised(table[:, :5]), np.float32(is_benign)
    return Task(lambda key: layers(key, 5, 16, 1), figures, data, np.array([0.05]), 0.03)


def safe_policy() -> Task:
    """Twenty stocks, in percent a day: weights from the last day's returns, with the best mean
    return at a variance of 1.5 and a mean loss beyond 2% of 0.04."""
    from skfolio.datasets import load_sp500_dataset

    returns = 100 * load_sp500_dataset().pct_change().to_numpy(np.float32)[1:]

    def figures(params, _, before, after):
        gains = jnp.sum(jax.nn.softmax(network(params, before / 2)) * after, 1)
        risks = jnp.array([jnp.mean(gains**2), jnp.mean(jax.nn.relu(-2 - gains))])
        return 1e-4 * _squares(params) - gains.mean(), risks

    data, limits = (returns[:-1], returns[1:]), np.array([1.5, 0.04])
    return Task(lambda key: layers(key, 20, 16, 20), figures, data, limits, 1e-3)


def physics_residual() -> Task:
    """Cars: fit the logarithm of fuel use, whose elasticity in the mass must be near 0.7."""
    from mlxtend.data import autompg_data

    table, mileage = autompg_data()
    logs = np.log(table[:, 1:6])
    spread = logs[:, 2].std()

    def figures(params, _, inputs, used):
        along_mass = jnp.zeros_like(inputs).at[:, 2].set(1 / spread)
        fitted, slopes = jax.jvp(lambda rows: network(params, rows)[:, 0], (inputs,), (along_mass,))
        return jnp.mean((fitted - used) ** 2), jnp.mean((slopes - 0.7) ** 2)[None]

    data = _standardised(logs), np.log(235.2 / mileage).astype(np.float32)
    return Task(lambda key: layers(key, 5, 16, 1), figures, data, np.array([0.002]), 0.03)


def gated_pixels() -> Task:
    """MNIST at half its width: the least loss with a fifth of the pixels' gates open."""
    from mlxtend.data import mnist_data

    images, labels = mnist_data()
    images = (images.reshape(-1, 14, 2, 14, 2).mean((2, 4)) / 255).astype(np.float32)

    def figures(params, key, images, labels):
        noise = jax.random.logistic(key, images.shape)
        gates = jax.nn.sigmoid(1.5 * (params[1][None] + noise))
        loss = _losses(params[0], gates * images, labels).mean() + 1e-4 * _squares(params[0])
        return loss, jax.nn.sigmoid(params[1]).mean()[None]

    def first(key):
        return layers(key, 196, 10), jnp.zeros(196)

    return Task(first, figures, (images.reshape(-1, 196), labels), np.array([0.2]), 0.03, num_eq=1)


def intervals() -> Task:
    """Diabetes: the narrowest intervals that miss a tenth of the outcomes, by a smoothed count."""
    table, progress = datasets.load_diabetes(return_X_y=True)

    def figures(params, _, inputs, outcomes):
        middle, size = network(params, inputs).T
        half = 50 * jax.nn.softplus(size)
        missed = jax.nn.sigmoid((jnp.abs(150 + 50 * middle - outcomes) - half) / 10)
        return 2 * half.mean() + 0.5 * _squares(params), missed.mean()[None]

    data = _standardised(table), np.float32(progress)
    return Task(lambda key: layers(key, 10, 16, 2), figures, data, np.array([0.1]), 10.0)


def robust_digits() -> Task:
    """Digits: the least loss at which the loss under a gradient-sign attack of 0.1 is 0.55."""

    def figures(params, _, images, labels):
        slopes = jax.grad(lambda shown: _losses(params, shown, labels).sum())(images)
        attacked = _losses(params, images + 0.1 * jnp.sign(slopes), labels)
        loss = _losses(params, images, labels).mean() + 1e-3 * _squares(params)
        return loss, attacked.mean()[None]

    return Task(lambda key: layers(key, 64, 32, 10), figures, _digits(), np.array([0.55]), 0.01)


def expert_shares() -> Task:
    """Cars: four linear experts predict the mileage, and get 40%, 30%, 20% and 10% of the cars."""
    from mlxtend.data import autompg_data

    table, mileage = autompg_data()

    def first(key):
        return layers(key, 6, 4), layers(jax.random.fold_in(key, 1), 6, 4)

    def figures(params, _, inputs, targets):
        gates = jax.nn.softmax(network(params[0], inputs))
        errors = 23 + 8 * network(params[1], inputs) - targets[:, None]
        return jnp.sum(gates * errors**2, 1).mean() + 0.01 * _squares(params), gates.mean(0)[:3]

    data = _standardised(table[:, :6]), np.float32(mileage)
    return Task(first, figures, data, np.array([0.4, 0.3, 0.2]), 0.3, num_eq=3)


def _by_name(*makers: Callable[[], Task]) -> dict[str, Callable[[], Task]]:
    return {make.__name__: make for make in makers}


DEVELOPMENT = _by_name(
    parity,
    class_caps,
    autoencoder,
    weight_budget,
    counted_misses,
    safe_policy,
    physics_residual,
    gated_pixels,
)
HELD_OUT = _by_name(intervals, robust_digits, expert_shares)
