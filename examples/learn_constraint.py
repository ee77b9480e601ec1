"""Learns a constraint's parameter by differentiating through `solve`.

A buyer maximises Σ taste·log(1 + amount) within a budget that we cannot see. We recover the budget
from what they bought at several prices.
"""

import jax
import jax.numpy as jnp
import optax

import epsmd_jax as ep

TRUE_BUDGET = 4.0

taste = jnp.array([1.0, 2.0, 3.0])
problem = ep.Problem(
    lambda amounts, prices, budget: -taste @ jnp.log1p(amounts),
    ineq=lambda amounts, prices, budget: prices @ amounts - budget,
    domain=ep.Box(0.0, None),
)
prices = jax.random.uniform(jax.random.key(0), (8, 3), minval=0.5, maxval=2.0)


def purchases(budget):
    return jax.vmap(lambda row: ep.solve(problem, jnp.ones(3), args=(row, budget)).x)(prices)


observed = purchases(TRUE_BUDGET)
misfit = jax.jit(jax.value_and_grad(lambda budget: jnp.sum((purchases(budget) - observed) ** 2)))

budget, optimizer = jnp.ones(()), optax.sgd(0.1)
state = optimizer.init(budget)
for step in range(21):
    error, slope = misfit(budget)
    if step % 5 == 0:
        print(f"step {step:2}: budget {budget:.5f}, misfit {error:.2e}")
    updates, state = optimizer.update(slope, state)
    budget = optax.apply_updates(budget, updates)
