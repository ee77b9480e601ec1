"""A small network with ±1 weights on scikit-learn's digits (Alpaydin and Kaynak, 1998)."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import epsmd_jax as ep

HIDDEN, BATCH, STEPS = 64, 64, 3000


def load():
    """Training, validation and test sets, in shares of 60, 15 and 25."""
    inputs, labels = load_digits(return_X_y=True)
    inputs = ((inputs - inputs.mean(axis=0)) / 8).astype(np.float32)
    rest, test = train_test_split(
        np.arange(len(labels)), test_size=0.25, stratify=labels, random_state=0
    )
    train, validation = train_test_split(rest, test_size=0.2, stratify=labels[rest], random_state=0)
    return [
        (jnp.asarray(inputs[rows]), jnp.asarray(labels[rows])) for rows in (train, validation, test)
    ]


def first_network(key):
    """The weights, which must end at ±1, and the biases, which stay real."""
    shapes = ((64, HIDDEN), (HIDDEN, 10))
    keys = jax.random.split(key)
    weights = [
        jax.random.uniform(k, s, jnp.float32, -0.5, 0.5) for k, s in zip(keys, shapes, strict=True)
    ]
    return {"weights": weights, "biases": [jnp.zeros(shape[1], jnp.float32) for shape in shapes]}


def logits(params, inputs):
    (first, second), (inner, outer) = params["weights"], params["biases"]
    return jax.nn.relu(inputs @ first / 4 + inner[None]) @ second / 4 + outer[None]


def loss(params, inputs, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, inputs), labels).mean()


def accuracy(params, inputs, labels):
    return jnp.mean(logits(params, inputs).argmax(axis=1) == labels)


def is_binary(params, *_):
    return [weights**2 - 1 for weights in params["weights"]]


DOMAIN = {"weights": ep.Box(-1.0, 1.0), "biases": ep.Reals()}
PROBLEM = ep.Problem(ep.Minibatch(loss, BATCH), eq=is_binary, domain=DOMAIN)
ON_SIGNS = ep.Problem(ep.Minibatch(loss, BATCH), domain=DOMAIN | {"weights": ep.Signs()})
