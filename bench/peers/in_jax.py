"""slsqp-jax, and Adam on an augmented Lagrangian."""

import jax
import jax.numpy as jnp
import optax
import scipy.optimize

import epsmd_jax as ep
from bench.peers.classical import box_bounds


def slsqp_jax(problem: ep.Problem, start):
    from slsqp_jax import minimize_like_scipy

    constraints = [
        {"type": kind, "fun": lambda x, fn=fn: -jnp.atleast_1d(fn(x))}
        for kind, fn in (("eq", problem.eq), ("ineq", problem.ineq))
        if fn is not None
    ]
    return minimize_like_scipy(
        problem.objective,
        start,
        bounds=scipy.optimize.Bounds(*box_bounds(problem, start.size)),
        constraints=constraints,
        options={"max_steps": 300},
    ).value


def adam_lagrangian(problem: ep.Problem, start, key, noise, learning_rate, stiffness, steps=10_000):
    """Projected Adam with cosine decay; the multipliers move every 50 steps."""
    eq, ineq = (fn or (lambda x: jnp.zeros(0)) for fn in (problem.eq, problem.ineq))
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, steps))

    def updated(x, multipliers):
        return multipliers[0] + stiffness * eq(x), jnp.maximum(
            multipliers[1] + stiffness * ineq(x), 0
        )

    def augmented(x, multipliers):
        return problem.objective(x) + sum(m @ m for m in updated(x, multipliers)) / (2 * stiffness)

    def step(carry, draw):
        x, state, multipliers = carry
        updates, state = optimizer.update(jax.grad(augmented)(x, multipliers) + noise * draw, state)
        return (problem.domain.project(x + updates), state, multipliers), None

    def block(carry, draws):
        (x, state, multipliers), _ = jax.lax.scan(step, carry, draws)
        return (x, state, updated(x, multipliers)), None

    x = problem.domain.project(jnp.asarray(start))
    carry = (x, optimizer.init(x), (jnp.zeros_like(eq(x)), jnp.zeros_like(ineq(x))))
    return jax.lax.scan(block, carry, jax.random.normal(key, (steps // 50, 50, x.size)))[0][0]
