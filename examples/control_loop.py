"""Steers a cart-pole upright by solving a plan at every tick, all inside one `lax.scan`.

python examples/control_loop.py FIGURE
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import epsmd_jax as ep

HORIZON, TICK, STRONGEST = 40, 0.04, 10.0


def advance(state, force):
    _, angle, speed, rate = state
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    push = (force + 0.1 * sine * (0.5 * rate**2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
    return state + TICK * jnp.stack([speed, rate, push, 2 * (9.81 * sine - push * cosine)])


def dynamics(plan, now):
    before = jnp.vstack([now, plan["states"][:-1]])
    return jax.vmap(advance)(before, plan["forces"]) - plan["states"]


def cost(plan, _):
    weights = jnp.array([1, 10, 0.1, 0.1])
    return jnp.sum(plan["states"] ** 2 @ weights + 0.01 * plan["forces"] ** 2)


problem = ep.Problem(
    cost, eq=dynamics, domain={"states": ep.Reals(), "forces": ep.Box(-STRONGEST, STRONGEST)}
)


def tick(carry, shock):
    now, last = carry
    guess = jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), last.x)
    result = ep.solve(problem, guess, args=(now,), warm_start=last)
    force = result.x["forces"][0]
    return (advance(now, force) + shock, result), (now, force, result.steps, result.success)


def simulate():
    now = jnp.array([-0.5, 0.5, 0, 0])
    blank = {"states": jnp.zeros((HORIZON, 4)), "forces": jnp.zeros(HORIZON)}
    shocks = 0.003 * jax.random.normal(jax.random.key(0), (100, 4))
    return jax.lax.scan(tick, (now, ep.solve(problem, blank, args=(now,))), shocks)[1]


if __name__ == "__main__":
    states, forces, steps, success = simulate()
    print(f"{success.sum()} of 100 plans succeeded, in a median of {jnp.median(steps):.0f} steps.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    times = TICK * jnp.arange(100)
    left.plot(times, states[:, :2], label=["cart (m)", "pole (rad)"])
    left.set(xlabel="seconds")
    left.legend()
    right.step(times, forces)
    right.set(xlabel="seconds", ylabel="force (N)")
    figure.savefig(sys.argv[1], dpi=110)
