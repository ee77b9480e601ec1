"""Each public entrance, as a function from a target to the nearest point whose sum is at most 1."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

import epsmd_jax as ep

TARGET, NEAREST = np.array([1.0, 0.5, 0.25, 0.25]), np.array([0.75, 0.25, 0, 0])
KEY = np.zeros(2, np.uint32)


def schedule(count):
    return 0.05 * (1 - count.astype(float) / 600)


def adam():
    """optax's own arithmetic mixes dtypes, so it is let off strict promotion."""
    tx = optax.adam(schedule)
    return optax.GradientTransformation(tx.init, jax.numpy_dtype_promotion("standard")(tx.update))


def budget(x, *_):
    return jnp.sum(x) - 1


def distance(x, target):
    return jnp.sum((x - target) ** 2)


EXACT = ep.Problem(distance, ineq=budget, domain=ep.Ball(5.0))
SAMPLED = ep.Problem(
    ep.Expectation(
        lambda x, z, t: distance(x, t + z / 10), lambda key: jax.random.normal(key, (4,))
    ),
    ineq=budget,
)
TRANSFORMATIONS = {
    "epsmd": ep.epsmd(schedule, ineq=budget),
    "links": optax.chain(
        ep.add_exact_penalty(ineq=budget), adam(), ep.apply_mirror_map(ep.Ball(5.0))
    ),
}


def solving(problem, **options):
    return lambda target: ep.solve(problem, 0 * target, args=(target,), key=KEY, **options).x


def training(tx):
    def train(target):
        def step(carry, _):
            updates, state = tx.update(2 * (carry[0] - target), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        # One step outside the loop settles how the state varies over a mesh.
        return jax.lax.scan(step, step((0 * target, tx.init(0 * target)), None)[0], length=599)[0][
            0
        ]

    return train


def stepping(target):
    state = ep.init(EXACT, 0 * target, args=(target,))
    return jax.lax.fori_loop(0, 20, lambda _, s: ep.step(EXACT, s, args=(target,)), state).x


def errors(target):
    plain = dataclasses.replace(SAMPLED.objective, independent=True)
    problem = dataclasses.replace(SAMPLED, objective=plain)
    result = ep.solve(problem, 0 * target, args=(target,), key=KEY, max_draws=300)
    return 10 * ep.standard_errors(problem, result, args=(target,)).x


def kernels(target):
    slope = ep.clarke_subgrad(EXACT, target, 0.5, args=(target,))
    return ep.mirror_step(
        ep.Reals(), target, slope, ep.penalty_value(EXACT, target, 0.5, args=(target,))
    )[0]


ENTRANCES = {
    "solve": (solving(EXACT), NEAREST),
    "optimiser": (
        solving(SAMPLED, method=ep.ProxLinear(optimizer=adam()), max_steps=600),
        NEAREST,
    ),
    "subgradient": (solving(EXACT, method=ep.Subgradient(schedule), max_steps=600), NEAREST),
    "step": (stepping, NEAREST),
    "standard errors": (errors, np.full(4, 0.05)),
    "restore": (lambda target: ep.restore(EXACT, target, args=(target,)).x, NEAREST),
    "kernels": (kernels, TARGET - 0.25),
    **{name: (training(tx), NEAREST) for name, tx in TRANSFORMATIONS.items()},
}
DIFFERENTIABLE = {"solve": [0.75, -0.25, -0.25, -0.25], "kernels": [0.75, -0.25, -0.25, -0.25]}
