"""The states behind the fixtures `v4-state-<name>`, `v4-optax`, `v4-export.bin` and `v4.pickle`.

python -m tests.stored_states PREFIX
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import epsmd_jax as ep
from tests import stored_runs

# Every problem is to find the point nearest to `TARGET` whose sum is at most 1.
TARGET, NEAREST = np.array([1.0, 0.5]), np.array([0.75, 0.25])
LIMITS = 1 + np.arange(600.0) / 100
STEPS, KEY = 2000, jax.random.key(0)


def distance(x, *_):
    return jnp.sum((x - TARGET) ** 2)


def budget(x, *_):
    return jnp.sum(x) - 1


def adam():
    return optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


NOISY = ep.Expectation(lambda x, z: distance(x + z / 10), jax.random.normal)
ROWS = ep.PerRow(lambda x, limits: jnp.sum(x) - limits, 200)
# For each: the problem, the options of `solve`, and the steps that were taken.
SOLVES = {
    "sampled": (ep.Problem(NOISY, ineq=budget), {}, 3),
    "rows": (ep.Problem(distance, ineq=ROWS), {"args": (LIMITS,)}, 3),
    "training": (ep.Problem(NOISY, ineq=budget), {"method": ep.ProxLinear(optimizer=adam())}, 30),
    "step size": (ep.Problem(NOISY, ineq=budget), {"method": ep.ProxLinear(0.01)}, 30),
    "subgradient": (ep.Problem(distance, ineq=budget), {"method": ep.Subgradient(0.002)}, 30),
}
CHAINS = {
    "functions": optax.chain(
        ep.add_exact_penalty(ineq=budget), adam(), ep.apply_mirror_map(ep.Box(0, 1))
    ),
    "one pass": optax.chain(ep.add_exact_penalty(num_constraints=1), adam()),
    "rows": optax.chain(ep.add_exact_penalty(ineq=ROWS, num_constraints=4), adam()),
    "epsmd": ep.epsmd(0.002, ineq=budget, domain=ep.Box(0, 1)),
}


def solve(name, max_steps, **more):
    problem, options, _ = SOLVES[name]
    return ep.solve(problem, np.ones(2), key=KEY, max_steps=max_steps, **options, **more)


def first_pair(name):
    return {"params": jnp.ones(2), "state": CHAINS[name].init(jnp.ones(2))}


def trained(name, pair, steps):
    def step(carry, _):
        x, state = carry["params"], carry["state"]
        grads, extras = jax.grad(distance)(x), {}
        if name == "one pass":
            grads += jax.grad(lambda z: ep.penalty_term(state, ineq=budget(z)))(x)
            extras = {"constraint_values": {"ineq": budget(x)}}
        if name == "rows":
            extras = {"constraint_args": (LIMITS[:200:50],), "rows": jnp.arange(4)}
        updates, state = CHAINS[name].update(grads, state, x, **extras)
        return {"params": optax.apply_updates(x, updates), "state": state}, None

    return jax.lax.scan(step, pair, length=steps)[0]


def one_of_each():
    """Every kind of result, every chain's state, and a method."""
    results = {name: solve(name, steps) for name, (_, _, steps) in SOLVES.items()}
    for name, (problem, steps, _) in stored_runs.RUNS.items():
        results[name] = ep.solve(problem, np.ones(3), max_steps=steps)
    rows = ep.Minibatch(lambda x, limits: jnp.mean(x.sum() - limits), 200)
    options = {"args": (LIMITS,), "key": KEY, "max_steps": 2, "confidence": 0.9}
    results["confidence"] = ep.solve(ep.Problem(distance, ineq=rows), np.ones(2), **options)
    pairs = {name: trained(name, first_pair(name), 30) for name in CHAINS}
    return {"results": results, "pairs": pairs, "method": ep.Subgradient(0.002)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    prefix = sys.argv[1]
    for name, (_, _, steps) in SOLVES.items():
        solve(name, steps, checkpoint=f"{prefix}state-{name.replace(' ', '-')}")
    with ocp.StandardCheckpointer() as checkpointer:
        pairs = {name: trained(name, first_pair(name), 30) for name in CHAINS}
        checkpointer.save(Path(f"{prefix}optax").absolute(), pairs)
    exact = ep.Problem(lambda x: x**2 + 1, ineq=lambda x: 1 - x)
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(lambda: ep.solve(exact, 3.0)))()
    Path(f"{prefix}export.bin").write_bytes(exported.serialize())
    Path(f"{prefix[:-1]}.pickle").write_bytes(pickle.dumps(jax.device_get(one_of_each())))
