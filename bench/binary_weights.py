"""Weights of ±1: regression from too few rows, and a network on digits.

python -m bench.binary_weights
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import epsmd_jax as ep
from bench import harness
from bench.problems import digits, paper

SEEDS, NETWORK_SEEDS = 10, 30
HARD_ROWS = ((150, 200, SEEDS), (125, 200, SEEDS), (125, 200, 5 * SEEDS))
LEARNING_RATES = (0.01, 0.03, 0.1, 0.3, 1.0)


def regression_row(samples: int, features: int, seeds: int) -> list:
    problem, recovered = paper.binary_regression(ep.Box(-1.0, 1.0)), np.zeros(3, int)
    for seed in range(seeds):
        data = paper.regression_data(samples, features, seed)
        ours = ep.solve(problem, np.zeros(features), args=data.train).x
        rounded = np.sign(np.linalg.lstsq(*data.train)[0])
        bounded = np.sign(scipy.optimize.lsq_linear(*data.train, bounds=(-1, 1)).x)
        recovered += [np.abs(w - data.weights).max() <= 1e-6 for w in (ours, rounded, bounded)]
    return [f"{len(data.train[1])} × {features}", seeds, *recovered]


def regression() -> None:
    header = ["rows × features", "seeds", "ours", "rounded least squares", "box least squares"]
    harness.print_table(header, [regression_row(*row) for row in HARD_ROWS])


def binarized(params, straight_through=False):
    def sign(weights):
        signs = jnp.where(weights < 0, -1, 1).astype(weights.dtype)
        return ep.with_surrogate(signs, weights) if straight_through else signs

    return params | {"weights": [sign(weights) for weights in params["weights"]]}


def train_peer(data, optimizer, key, straight_through):
    """Clipped real weights, rounded in every forward pass or only at the end."""
    tx = optax.chain(optimizer, ep.apply_mirror_map(digits.DOMAIN))

    def loss(params, rows):
        seen = binarized(params, True) if straight_through else params
        return digits.loss(seen, data[0][rows], data[1][rows])

    def step(carry, rows):
        updates, state = tx.update(jax.grad(loss)(carry[0], rows), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    params = digits.first_network(key)
    batches = jax.random.randint(key, (digits.STEPS, digits.BATCH), 0, len(data[1]))
    return binarized(jax.lax.scan(step, (params, tx.init(params)), batches)[0][0])


def train_ours(data, optimizer, key, problem):
    method = ep.ProxLinear(optimizer=optimizer)
    return ep.solve(
        problem,
        digits.first_network(key),
        args=data,
        key=key,
        method=method,
        max_steps=digits.STEPS,
    ).x


def network() -> None:
    train, validation, test = digits.load()
    trainers = {
        "ours, `Signs`": functools.partial(train_ours, problem=digits.ON_SIGNS),
        "ours, `w² = 1`": functools.partial(train_ours, problem=digits.PROBLEM),
        "straight-through": functools.partial(train_peer, straight_through=True),
        "rounding after training": functools.partial(train_peer, straight_through=False),
    }
    rows = []
    for name, trainer in trainers.items():

        @jax.jit
        def run(rate, key, trainer=trainer):
            params = trainer(
                train, optax.adam(optax.cosine_decay_schedule(rate, digits.STEPS)), key
            )
            distance = jnp.array([jnp.abs(jnp.abs(w) - 1).max() for w in params["weights"]]).max()
            return jnp.array(
                [
                    *(digits.accuracy(params, *split) for split in (train, validation, test)),
                    distance,
                ]
            )

        scores = np.array(
            [
                [run(rate, jax.random.key(s)) for s in range(NETWORK_SEEDS)]
                for rate in LEARNING_RATES
            ]
        )
        best = scores[..., 1].mean(axis=1).argmax()  # Each method's rate is tuned on validation.
        fit, _, held_out, distance = scores[best].T
        spread = held_out.std(ddof=1) / NETWORK_SEEDS**0.5
        rows.append(
            [
                name,
                LEARNING_RATES[best],
                f"{fit.mean():.2%}",
                f"{held_out.mean():.2%} ± {spread:.2%}",
                f"{distance.max():.0e}",
            ]
        )
    harness.print_table(
        ["method", "rate", "training accuracy", "test accuracy", "farthest from ±1"], rows
    )


if __name__ == "__main__":
    with jax.enable_x64():
        regression()
    network()
