"""One `Subgradient` step on stochastic Rosenbrock, n = 32. Times are for one seed's step."""

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.problems import paper

SIZE, BLOCK, PENALTY, FIRST_STEP, MOMENTUM = 32, 256, 1e-4, 1e-3, 0.9
PROBLEM = paper.stochastic_rosenbrock(SIZE)
RADIUS = PROBLEM.domain.radius
METHOD = ep.Subgradient(
    lambda k: FIRST_STEP / jnp.sqrt(k + 1.0), penalty=PENALTY, adaptive=False, momentum=MOMENTUM
)


def bare_scan(key, steps: int):
    """The same mathematics, with no status, history or check for NaN."""

    def step(carry, inputs):
        (x, y, velocity), (count, index) = carry, inputs
        direction = (
            jax.grad(PROBLEM.objective.fn)(x, index) + PENALTY * jnp.sign(x @ x - SIZE) * 2 * x
        )
        velocity = MOMENTUM * velocity + direction
        y = y - METHOD.step_size(count) * velocity
        return (y * jnp.minimum(1, RADIUS / jnp.linalg.norm(y)), y, velocity), None

    def block(carry, number):
        indices = jax.random.randint(
            jax.random.fold_in(key, number), (BLOCK,), 0, SIZE - 1, jnp.int32
        )
        return jax.lax.scan(step, carry, (number * BLOCK + jnp.arange(BLOCK), indices))

    return jax.lax.scan(block, (jnp.zeros(SIZE),) * 3, jnp.arange(steps // BLOCK))[0][0]


def numpy_loop(seeds: int, steps: int):
    """Vectorised over the seeds, with the gradient written by hand."""
    x, y, velocity = np.zeros((3, seeds, SIZE)).squeeze()
    members = (np.arange(seeds),) if seeds > 1 else ()
    for count, index in enumerate(
        np.random.default_rng(0).integers(SIZE - 1, size=(steps, seeds)).squeeze()
    ):
        here, following = (*members, index), (*members, index + 1)
        gap = x[following] - x[here] ** 2
        direction = 2 * PENALTY * np.sign(np.vecdot(x, x) - SIZE)[..., None] * x
        direction[here] += -400 * gap * x[here] - 2 * (1 - x[here])
        direction[following] += 200 * gap
        velocity = MOMENTUM * velocity + direction
        y = y - FIRST_STEP / (count + 1) ** 0.5 * velocity
        x = y * np.minimum(1, RADIUS / np.sqrt(np.vecdot(y, y)))[..., None]
    return x


def seed_rows(seeds: int, steps: int) -> list:
    keys = jax.random.split(jax.random.key(0), seeds)

    def over_seeds(run):
        compiled = jax.jit(jax.vmap(run) if seeds > 1 else lambda keys: run(keys[0]))
        return lambda: compiled(keys)

    timings = harness.timed_together(
        over_seeds(
            lambda key: (
                ep.solve(PROBLEM, jnp.zeros(SIZE), key=key, method=METHOD, max_steps=steps).x
            )
        ),
        over_seeds(lambda key: bare_scan(key, steps)),
        lambda: numpy_loop(seeds, steps),
        repeats=3,
    )
    entries = {
        name: (
            timing._replace(seconds=timing.seconds / steps / seeds),
            f"objective {jax.vmap(paper.rosenbrock)(jnp.atleast_2d(timing.output)).mean():.2f}",
        )
        for name, timing in zip(("ours", "bare scan", "NumPy"), timings, strict=True)
    }
    return harness.comparison(f"{seeds} × {steps} steps", entries)


def rows() -> list:
    return seed_rows(1, 400 * BLOCK) + seed_rows(256, 40 * BLOCK)
