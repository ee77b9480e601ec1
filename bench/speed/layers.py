"""A batch of quadratic programs as a layer, forward and backward, against qpax."""

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench import harness

BATCH, VARIABLES, EQUALITIES, INEQUALITIES, BARRIER = 64, 20, 5, 30, 1e-3

QP = ep.Problem(
    lambda x, quadratic, linear, *_: x @ quadratic @ x / 2 + linear @ x,
    eq=lambda x, _, __, a, b, *___: a @ x - b,
    ineq=lambda x, *data: data[4] @ x - data[5],
)


def instances() -> tuple[jax.Array, ...]:
    """Each is feasible at a random point."""
    random = np.random.default_rng(0)
    rows = (VARIABLES, 1, 1, EQUALITIES, INEQUALITIES)
    root, linear, inside, a, g = (random.normal(size=(BATCH, n, VARIABLES)) for n in rows)
    h = np.sum(g * inside, 2) + random.random((BATCH, INEQUALITIES))
    quadratic = root @ root.transpose(0, 2, 1) / VARIABLES + 0.1 * np.eye(VARIABLES)
    return tuple(map(jnp.asarray, (quadratic, linear[:, 0], a, np.sum(a * inside, 2), g, h)))


def rows() -> list:
    import qpax

    def ours(*data):
        return ep.solve(QP, jnp.zeros(VARIABLES), args=data, smoothing=BARRIER * INEQUALITIES).x

    def theirs(*data):
        return qpax.solve_qp_primal(*data, solver_tol=1e-8, target_kappa=BARRIER)

    data, weights = instances(), jnp.linspace(-1, 1, VARIABLES)
    slopes = [
        jax.jit(jax.grad(lambda given, f=layer: jnp.sum(jax.vmap(f)(*given) @ weights)))
        for layer in (ours, theirs)
    ]
    own, peer = harness.timed_together(*(lambda f=f: f(data) for f in slopes))
    gap = jnp.linalg.norm(own.output[1] - peer.output[1]) / jnp.linalg.norm(own.output[1])
    entries = {"ours": (own, ""), "qpax": (peer, f"gradient within {gap:.0e} of ours")}
    return harness.comparison(f"{BATCH} layers", entries)
