"""Each mistake gets an error that names the argument and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import epsmd_jax as ep

PLAIN = ep.Problem(jnp.sum)
NOISY = ep.Problem(ep.Expectation(lambda x, w: w * x.sum(), jax.random.normal))
BATCHED = ep.Problem(ep.Minibatch(lambda x, a, b: x.sum(), 2))
X, KEY = np.zeros(2), jax.random.key(0)


def solving(**parts):
    return lambda: ep.solve(ep.Problem(**{"objective": jnp.sum} | parts), X)


MISTAKES = {
    "`objective` must return one scalar.*jnp.sum": solving(objective=lambda x: x),
    "`ineq` returned a boolean.*x - 1": solving(ineq=lambda x: x <= 1),
    "`ineq`.*complex": solving(ineq=lambda x: x * 1j),
    "`objective`.*complex": solving(objective=lambda x: x.sum() * 1j),
    "`objective` is called with 1 arg": solving(objective=lambda x, data: x @ data),
    "`objective` indexes with floats": solving(objective=lambda x: jnp.arange(3.0)[x[0]]),
    "needs a fixed size": lambda: ep.solve(ep.Problem(lambda x, n: x[:n].sum()), X, args=(1,)),
    "same shape.*PerRow": lambda: ep.solve(
        ep.Problem(lambda x, a: x @ x, ineq=ep.Minibatch(lambda x, a: a - x[0], 2)),
        X,
        args=(np.ones(5),),
        key=KEY,
    ),
    "`eq` returned None": solving(eq=lambda x: None),
    "`eq` must be one function, not a list": solving(eq=[jnp.sum, jnp.prod]),
    "`eq` is in SciPy's dict form": solving(eq={"type": "eq", "fun": jnp.sum}),
    "`ineq` is in SciPy's dict form.*negate": solving(ineq=[{"type": "ineq", "fun": jnp.sum}]),
    "cannot trace `objective`.*jax.numpy": solving(objective=lambda x: np.sin(x).sum()),
    "cannot trace `ineq`.*jnp.where": solving(ineq=lambda x: x[0] if x[0] > 0 else x[1]),
    "`domain` must be a domain": solving(domain=(0, 1)),
    "`domain` must be one domain or a pytree prefix": solving(domain={"a": ep.Reals()}),
    "`lower` has shape": solving(domain=ep.Box([0, 0, 0], 1)),
    "Spectrahedron needs square": solving(domain=ep.Spectrahedron()),
    "Projection's `fn` returned shape": solving(domain=ep.Projection(jnp.sum)),
    "`lower` <= `upper`": lambda: ep.Box([0, 2], [1, 1]),
    "`lower` <= `upper` everywhere": lambda: ep.Box({"a": 2.0, "b": 0.0}, 1.0),
    "and no NaN": lambda: ep.Box(np.nan, 1.0),
    "`radius` must be a number, 0 or more": lambda: ep.Ball(-1.0),
    "`radius` must": lambda: ep.L1Ball(-1.0),
    "`total` must": lambda: ep.Simplex(0.0),
    "`geometry` must": lambda: ep.Simplex(geometry="l2"),
    "`kappa` must be above 1": lambda: ep.Subgradient(0.1, kappa=1.0),
    "`kappa` must": lambda: ep.epsmd(0.1, kappa=0.5),
    "`beta` must be 1 or more": lambda: ep.Subgradient(0.1, beta=0.5),
    "`beta` must": lambda: ep.penalty_value(PLAIN, X, 1.0, beta=0.5),
    "`penalty` must be a finite number above 0": lambda: ep.Subgradient(0.1, penalty=0.0),
    "`step_size` must": lambda: ep.ProxLinear(-0.1),
    "optimizer=": lambda: ep.ProxLinear(optax.adam(0.1)),
    "`optimizer` must be an optax": lambda: ep.ProxLinear(optimizer=optax.adam),
    "`method` must be": lambda: ep.solve(PLAIN, X, method="SLSQP"),
    "`problem` must be": lambda: ep.solve(jnp.sum, X),
    "needs a `key`": lambda: ep.solve(NOISY, X),
    "needs `key=": lambda: ep.penalty_value(NOISY, X, 1.0),
    "`key` must be a JAX random key": lambda: ep.solve(NOISY, X, key=0),
    "holds 2 keys.*vmap": lambda: ep.solve(NOISY, X, key=jax.random.split(KEY)),
    r"same length.*args\[1\]': 4": lambda: ep.solve(
        BATCHED, X, args=(np.ones(5), np.ones(4)), key=KEY
    ),
    "no rows": lambda: ep.solve(BATCHED, X, key=KEY),
    "`size` must be an integer": lambda: ep.Minibatch(jnp.sum, 0),
    "`max_steps` must be an integer": lambda: ep.solve(PLAIN, X, max_steps=-1),
    "`feasibility_tol` must": lambda: ep.solve(PLAIN, X, feasibility_tol=-1.0),
    "`x0` must hold real arrays": lambda: ep.solve(PLAIN, {"w": X, "activation": jnp.tanh}),
    "`state` comes from another": lambda: ep.solve(PLAIN, X, state=ep.init(PLAIN, np.zeros(3))),
    "needs the parameters": lambda: ep.epsmd(0.1).update(X, ep.epsmd(0.1).init(X)),
    "constraint_args": lambda: ep.add_exact_penalty(ineq=ep.Minibatch(jnp.sum, 2)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
