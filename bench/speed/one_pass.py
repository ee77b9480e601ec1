"""A step of a chain with `penalty_term`, against one of Adam alone, with a cap on ten classes."""

import functools

import jax
import jax.numpy as jnp
import optax

import epsmd_jax as ep
from bench import harness
from bench.problems.constrained_training import group_means, layers, network

BATCH, CLASSES, STEPS = 128, 10, 50


def _step(tx, is_capped: bool, carry, inputs, labels):
    params, state = carry

    def total(params):
        losses = optax.softmax_cross_entropy_with_integer_labels(network(params, inputs), labels)
        if not is_capped:
            return losses.mean(), None
        values = {"ineq": group_means(losses, jax.nn.one_hot(labels, CLASSES)) - 0.1}
        return losses.mean() + ep.penalty_term(state, **values), values

    grads, values = jax.grad(total, has_aux=True)(params)
    updates, state = tx.update(grads, state, params, constraint_values=values)
    return optax.apply_updates(params, updates), state


def _compared(widths: tuple[int, ...]) -> list:
    key, adam = jax.random.key(0), optax.adam(1e-3)
    params = layers(key, *widths, CLASSES)
    batch = jax.random.normal(key, (BATCH, widths[0])), jnp.arange(BATCH) % CLASSES
    chains = {
        "ours": optax.chain(ep.add_exact_penalty(num_constraints=CLASSES), adam),
        "unconstrained Adam": optax.chain(adam),
    }
    starts = [(params, tx.init(params)) for tx in chains.values()]
    programs = [
        jax.jit(functools.partial(_step, tx, name == "ours"), donate_argnums=0)
        .lower(start, *batch)
        .compile()
        for (name, tx), start in zip(chains.items(), starts, strict=True)
    ]

    def loop(program, start):
        carry = jax.tree.map(jnp.copy, start)
        for _ in range(STEPS):
            carry = program(carry, *batch)
        return carry

    def memory(program) -> str:
        used = program.memory_analysis()
        return f"{(used.temp_size_in_bytes + used.argument_size_in_bytes) / 1e6:.2f} MB"

    timings = harness.timed_together(
        *(functools.partial(loop, *pair) for pair in zip(programs, starts, strict=True)),
        repeats=40,  # The small network's steps are short, and their time is noisy.
    )
    return harness.comparison(
        f"a step with {sum(leaf.size for leaf in jax.tree.leaves(params)):,} weights",
        {
            name: (harness.Timing(None, timing.seconds / STEPS, 0), memory(program))
            for name, timing, program in zip(chains, timings, programs, strict=True)
        },
    )


def rows() -> list:
    return _compared((196, 128)) + _compared((784, 1024, 256))
