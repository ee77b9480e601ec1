"""A Flax NNX classifier trained in your own optax loop, under a fairness constraint.

The mean predicted probabilities of two groups may differ by at most 0.05.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import epsmd_jax as ep

LIMIT, STEPS = 0.05, 1500

random = np.random.default_rng(0)
groups = random.random(4000) < 0.4
inputs = (random.standard_normal((4000, 6)) + 0.7 * groups[:, None]).astype(np.float32)
labels = (inputs[:, :3].sum(axis=1) + random.standard_normal(4000) > 0.8).astype(np.float32)
data = (inputs, labels, groups)

rngs = nnx.Rngs(0)
model = nnx.Sequential(nnx.Linear(6, 16, rngs=rngs), nnx.tanh, nnx.Linear(16, 1, rngs=rngs))
graph, params = nnx.split(model)


def logits(params, inputs):
    return nnx.merge(graph, params)(inputs)[:, 0]


def loss(params, inputs, labels, groups):
    return optax.sigmoid_binary_cross_entropy(logits(params, inputs), labels).mean()


def excess_gap(params, inputs, labels, groups):
    probabilities = jax.nn.sigmoid(logits(params, inputs))
    gap = jnp.mean(probabilities, where=groups) - jnp.mean(probabilities, where=~groups)
    return jnp.array([gap, -gap]) - LIMIT


tx = optax.chain(
    ep.add_exact_penalty(ineq=excess_gap), optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))
)


@jax.jit
def train_step(params, state, batch):
    updates, state = tx.update(jax.grad(loss)(params, *batch), state, params, constraint_args=batch)
    return optax.apply_updates(params, updates), state


state = tx.init(params)
for _ in range(STEPS):
    rows = random.integers(len(inputs), size=128)
    params, state = train_step(params, state, tuple(column[rows] for column in data))

# Batches leave the constraint nearly met. This makes it hold on the whole training set.
result = ep.restore(ep.Problem(loss, ineq=excess_gap), params, args=data)
nnx.update(model, result.x)

print(result.message)
print(f"loss {result.objective:.4f}, gap {excess_gap(result.x, *data).max() + LIMIT:.6f}")
print(f"multipliers {optax.tree_utils.tree_get(state, 'multipliers')[:2]}")
