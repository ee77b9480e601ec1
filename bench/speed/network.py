"""Networks on Adult with 8 constraints, in float32."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import optax

import epsmd_jax as ep
from bench import harness
from bench.peers.cooper_runner import run_cooper
from bench.problems import adult

COOPER_SETTING = (0, adult.PARITY, 0.03, 1)
WIDE_UNITS, WIDE_STEPS, WIDE_ROWS = 10_000, 96, 2048


@functools.partial(jax.jit, static_argnums=3)
def plain_adam(params, data, key, steps=adult.STEPS):
    optimizer = adult.optimizer(steps)

    def step(carry, rows):
        updates, state = optimizer.update(
            jax.grad(adult.loss)(carry[0], *(a[rows] for a in data)), carry[1]
        )
        return (optax.apply_updates(carry[0], updates), state), None

    batches = jax.random.randint(key, (steps, adult.BATCH), 0, len(data.labels))
    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]


def rows(folder: Path, cooper_python: str | None) -> list:
    host_data, _ = adult.load(folder)
    data, start = jax.tree.map(
        jnp.asarray, (host_data, adult.first_network(host_data.inputs.shape[1], 0))
    )

    def answer(params, data) -> ep.Result:
        return adult.train(params, data, 0, adult.parity)

    # Asking for the last iterate alone lets the compiler drop the work on all the data.
    steps_only = jax.jit(lambda *inputs: answer(*inputs).state.x)
    run, stepping, adam = harness.timed_together(
        *(functools.partial(f, start, data) for f in (answer, steps_only)),
        lambda: plain_adam(start, data, jax.random.key(0)),
    )

    def quality(params) -> str:
        violation = max(adult.parity(params, *data).max(), 0)
        return f"loss {adult.loss(params, *data):.4f}; violation {violation:.0e}"

    per_step = {
        name: (timing._replace(seconds=timing.seconds / adult.STEPS), quality(timing.output))
        for name, timing in (("ours", stepping), ("unconstrained Adam", adam))
    }
    whole = {"ours": (run, quality(run.output.x))}
    if cooper_python:
        models, seconds = run_cooper(cooper_python, host_data, [COOPER_SETTING] * 3)
        whole["Cooper"] = harness.Timing(None, seconds.min(), 0), quality(models[0])
    return harness.comparison("a step", per_step) + harness.comparison("the whole run", whole)


def wide_rows(folder: Path) -> list:
    """About a million weights. Memory is the compiled program's, inputs included."""
    data = jax.tree.map(lambda column: jnp.asarray(column[:WIDE_ROWS]), adult.load(folder)[0])
    features, key = data.inputs.shape[1], jax.random.key(0)
    start = {
        "w1": jax.random.normal(key, (features, WIDE_UNITS)) / features**0.5,
        "b1": jnp.zeros(WIDE_UNITS),
        "w2": jnp.zeros(WIDE_UNITS),
        "b2": jnp.zeros(()),
    }
    problem = ep.Problem(
        ep.Minibatch(adult.loss, adult.BATCH), ineq=ep.Minibatch(adult.parity, adult.BATCH)
    )
    options = {"method": ep.ProxLinear(optimizer=adult.optimizer(WIDE_STEPS)), "key": key}

    def answer(params, data) -> ep.Result:
        return ep.solve(problem, params, args=tuple(data), max_steps=WIDE_STEPS, **options)

    runs = {
        "ours": lambda *inputs: answer(*inputs).state.x,
        "unconstrained Adam": lambda *inputs: plain_adam(*inputs, key, WIDE_STEPS),
    }
    programs = [jax.jit(run).lower(start, data).compile() for run in runs.values()]
    timings = harness.timed_together(
        *(functools.partial(program, start, data) for program in programs), repeats=2
    )

    def memory(program) -> str:
        used = program.memory_analysis()
        total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        return f"{total / 1e6:.0f} MB"

    return harness.comparison(
        f"a step with {sum(leaf.size for leaf in start.values()):,} weights",
        {
            name: (harness.Timing(None, timing.seconds / WIDE_STEPS, 0), memory(program))
            for name, timing, program in zip(runs, timings, programs, strict=True)
        },
    )
