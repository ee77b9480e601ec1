"""The settled chains behind the fixtures `v3-chains` and `v4-chains`, each saved in three ways.

python -m tests.stored_chains FOLDER
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import serialization

import epsmd_jax as ep

ANSWER = np.array([0.6, 0.8])
OPTIMIZERS = {"sgd": optax.sgd(0.01), "adam": optax.adam(0.002)}


def disc(x):
    return x @ x - 1


def chain(name):
    form, optimizer = name.split("-")
    functions = {"ineq": disc} if form == "functions" else {}
    return optax.chain(ep.add_exact_penalty(num_constraints=1, **functions), OPTIMIZERS[optimizer])


def first_pair(name):
    x = jnp.array([0.5, 0.5], jnp.float32)
    return {"params": x, "state": chain(name).init(x)}


def trained(name, pair, steps):
    """The last pair, and the path."""

    def step(carry, _):
        def total(x):
            term = 0 if "functions" in name else ep.penalty_term(carry["state"], ineq=disc(x))
            return jnp.sum((x - jnp.array([3, 4], x.dtype)) ** 2) + term

        x = carry["params"]
        values = {"ineq": disc(x)}
        updates, state = chain(name).update(
            jax.grad(total)(x), carry["state"], x, constraint_values=values
        )
        return {"params": x + updates, "state": state}, x + updates

    return jax.lax.scan(step, pair, length=steps)


def load(folder, way, names):
    like = {name: first_pair(name) for name in names}
    if way == "pickle":
        return pickle.loads((folder / "pairs.pickle").read_bytes())
    if way == "flax":
        return serialization.from_bytes(like, (folder / "pairs.msgpack").read_bytes())
    return ocp.StandardCheckpointer().restore(folder / "orbax", like)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    forms = ["functions", "term"] if hasattr(ep, "penalty_term") else ["functions"]
    names = [f"{form}-{optimizer}" for form in forms for optimizer in OPTIMIZERS]
    pairs = jax.device_get({name: trained(name, first_pair(name), 20_000)[0] for name in names})
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", pairs)
    (folder / "pairs.pickle").write_bytes(pickle.dumps(pairs))
    (folder / "pairs.msgpack").write_bytes(serialization.to_bytes(pairs))
