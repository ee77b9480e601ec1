"""Programs on which XLA aborts if it can see that an input of the joined kernel is constant.

python -m tests.known_aborts NAME ...
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import epsmd_jax as ep


def distance(x, target):
    return jnp.sum((x - target) ** 2)


NEAREST = ep.Problem(distance, domain=ep.Box(0, 1))


def forward_derivative():
    slopes = jax.jit(jax.jacfwd(lambda t: ep.solve(NEAREST, jnp.zeros(2), args=(t,)).x))
    assert_allclose(slopes(jnp.array([0.5, 2])), np.diag([1, 0]), atol=1e-5)


def reverse_derivative():
    problem = ep.Problem(distance, eq=lambda x, _: x.sum() - 12, domain=ep.Box(0, None))
    first = jax.jit(jax.value_and_grad(lambda q: ep.solve(problem, jnp.ones(12), args=(q,)).x[0]))
    value, slopes = first(jnp.linspace(0, 1, 12))
    assert_allclose(value, 0.5, atol=1e-5)
    assert_allclose(slopes, np.eye(12)[0] - 1 / 12, atol=1e-5)


def warm_starts_in_a_scan():
    def tick(last, target):
        result = ep.solve(NEAREST, last.x, args=(target,), warm_start=last)
        return result, result.x

    @jax.jit
    def track(targets):
        return jax.lax.scan(tick, ep.solve(NEAREST, jnp.zeros(2), args=(targets[0],)), targets)[1]

    targets = np.linspace([-0.4, 1.7], [1.3, 0.2], 5)
    assert_allclose(track(targets), targets.clip(0, 1), atol=1e-5)


def a_batch_of_batches_of_pytrees():
    problem = ep.Problem(
        lambda x, t: distance(x["a"], t) + distance(x["b"], t),
        domain={"a": ep.Box(0, None), "b": ep.Reals()},
    )

    def solve(target):
        return ep.solve(problem, {"a": jnp.zeros(3), "b": jnp.zeros(())}, args=(target,)).x["a"]

    targets = np.linspace(-1, 2, 12).reshape(2, 2, 3)
    assert_allclose(jax.jit(jax.vmap(jax.vmap(solve)))(targets), targets.clip(0), atol=1e-5)


def a_batch_of_expectations():
    problem = ep.Problem(
        ep.Expectation(lambda x, z, t: distance(x, t + z), lambda key: jax.random.normal(key, (2,)))
    )

    def solve(target):
        return ep.solve(problem, jnp.zeros(2), args=(target,), key=jax.random.key(0), max_draws=256)

    targets = jnp.linspace(-1, 2, 6).reshape(3, 2)
    found = jax.jit(jax.vmap(lambda target: solve(target).x))(targets)
    assert_allclose(found, [solve(target).x for target in targets], atol=1e-5)
    assert_allclose(found, targets, atol=0.02)


PROGRAMS = {
    program.__name__: program
    for program in (
        forward_derivative,
        reverse_derivative,
        warm_starts_in_a_scan,
        a_batch_of_batches_of_pytrees,
        a_batch_of_expectations,
    )
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(name, flush=True)
        PROGRAMS[name]()
