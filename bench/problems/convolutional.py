"""A convolutional network with batch norm on scikit-learn's digits, with a cap for each class."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

import epsmd_jax as ep

ROWS, BATCH, STEPS, CAP = 1257, 64, 2000, 0.02


class Network(nnx.Module):
    def __init__(self, rngs):
        self.first, self.second = (nnx.Conv(a, b, (3, 3), rngs=rngs) for a, b in ((1, 8), (8, 16)))
        self.norms = nnx.List([nnx.BatchNorm(n, momentum=0.9, rngs=rngs) for n in (8, 16)])
        self.last = nnx.Linear(4 * 4 * 16, 10, rngs=rngs)

    def __call__(self, images):
        for layer, norm in zip((self.first, self.second), self.norms, strict=True):
            images = nnx.relu(norm(layer(images)))
        return self.last(
            images.reshape(-1, 4, 2, 4, 2, 16).mean(axis=(2, 4)).reshape(len(images), -1)
        )


def load() -> tuple[np.ndarray, np.ndarray]:
    digits = load_digits()
    rows = np.random.default_rng(0).permutation(len(digits.target))[:ROWS]
    return (digits.images[rows, ..., None] / 16).astype(np.float32), digits.target[rows].astype(
        np.int32
    )


GRAPH, WEIGHTS, STATISTICS = nnx.split(Network(nnx.Rngs(0)), nnx.Param, ...)
ADAM = optax.adam(optax.cosine_decay_schedule(3e-3, STEPS))
DECAY = 3e-3


def loss(weights, statistics, images, labels):
    """The weights' decay is strong enough that the caps bind."""
    model = nnx.merge(GRAPH, weights, statistics, copy=True)
    model.train()
    fit = optax.softmax_cross_entropy_with_integer_labels(model(images), labels).mean()
    size = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(weights))
    return fit + DECAY * size, nnx.state(model, nnx.Not(nnx.Param))


def losses(weights, statistics, images, labels, training=False):
    model = nnx.merge(GRAPH, weights, statistics, copy=True)
    model.train() if training else model.eval()
    return optax.softmax_cross_entropy_with_integer_labels(model(images), labels)


def excess(weights, statistics, images, labels):
    each = losses(weights, statistics, images, labels)
    members = jax.nn.one_hot(labels, 10, dtype=each.dtype)
    return each @ members / members.sum(axis=0) - CAP


PROBLEM = ep.Problem(ep.Minibatch(loss, BATCH), ineq=ep.Minibatch(excess, BATCH))
