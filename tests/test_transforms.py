"""The optax transformations, alone and inside optax's wrappers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from optax.tree_utils import tree_get

import epsmd_jax as ep
from bench.problems import paper

STEPS = 2000
SCHEDULE = optax.cosine_decay_schedule(0.05, STEPS)


def train(tx, loss, params, steps=STEPS, batches=None):
    def step(carry, batch):
        params, state = carry
        args = () if batch is None else (batch,)
        updates, state = tx.update(
            jax.grad(loss)(params, *args), state, params, constraint_args=args, unknown=1
        )
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (params, state), iterates = jax.lax.scan(step, (params, tx.init(params)), batches, steps)
    return params, state, iterates


@pytest.mark.parametrize(
    ("domain", "options"),
    [
        (ep.Reals(), {}),
        (ep.Box(-0.2, 3.0), {"momentum": 0.5, "lazy": False}),
        (ep.Simplex(), {"normalize": True}),
    ],
    ids=["reals", "box", "entropy"],
)
@pytest.mark.once
def test_epsmd_gives_the_iterates_of_solve(domain, options):
    def schedule(k):
        return 0.1 / jnp.sqrt(k + 1.0)

    wedge, start = paper.WEDGE, jnp.array([0.25, 0.75])
    problem = ep.Problem(wedge.objective, ineq=lambda x: wedge.ineq(x - 0.6), domain=domain)
    method = ep.Subgradient(schedule, penalty=0.1, **options)
    result = ep.solve(
        problem, start, method=method, max_steps=200, history_stride=1, save_iterates=True
    )
    tx = optax.chain(
        optax.identity(),
        ep.epsmd(schedule, ineq=problem.ineq, domain=domain, penalty=0.1, **options),
    )
    _, state, iterates = train(tx, problem.objective, start, 200)
    assert_allclose(iterates[:50], result.history.x[1:51], atol=1e-9)
    # Later, zigzags around the corner magnify the two programs' different rounding.
    assert_allclose(iterates, result.history.x[1:], atol=1e-5)
    assert tree_get(state, "penalty") == result.penalty > 0.1


def test_epsmd_notices_noise_and_raises_the_penalty():
    tx = ep.epsmd(lambda k: 0.3 / (k + 1.0) ** 0.75, ineq=lambda x, w: (x.sum() - 100) / 10)
    noise = jax.random.normal(jax.random.key(0), (5000, 100))
    params, state, _ = train(
        tx, lambda x, w: jnp.sum((x - 2) ** 2) + w @ x, jnp.zeros(100), 5000, noise
    )
    assert 20 < state.penalty <= 64
    assert_allclose(params.mean(), 1, atol=0.01)


def test_epsmd_takes_injected_hyperparameters():
    tx = optax.inject_hyperparams(ep.epsmd, static_args=("ineq",))(
        SCHEDULE, ineq=paper.PARABOLA.ineq, kappa=3.0
    )
    params, state, _ = train(tx, paper.PARABOLA.objective, jnp.zeros(()))
    assert_allclose(params, 1, atol=1e-3)
    assert state.inner_state.penalty == 9


def loss(params, noise):
    return jnp.sum((params["w"] - 2 - noise[:2]) ** 2) + (params["b"] - 5) ** 2


def budget(params, noise):
    return jnp.sum(params["w"]) - 2 + noise[2]


def around(optimizer):
    return optax.chain(
        ep.add_exact_penalty(ineq=budget), optimizer, ep.apply_mirror_map(ep.Box(-3.0, 3.0))
    )


WRAPPED = {
    "chain": around(optax.chain(optax.clip_by_global_norm(50.0), optax.adam(SCHEDULE))),
    "sgd": around(optax.sgd(SCHEDULE)),
    "inject_hyperparams": optax.inject_hyperparams(lambda rate: around(optax.adam(rate)))(SCHEDULE),
    "MultiSteps": optax.MultiSteps(
        around(optax.adam(optax.cosine_decay_schedule(0.05, STEPS // 2))), 2
    ),
    "partition": around(
        optax.partition({"w": optax.adam(SCHEDULE), "b": optax.sgd(0.1)}, {"w": "w", "b": "b"})
    ),
    "apply_if_finite": optax.apply_if_finite(around(optax.adam(SCHEDULE)), 5),
}


@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.slow
def test_links_inside_wrappers_with_nan_batches(name):
    noise = 0.3 * jax.random.normal(jax.random.key(0), (STEPS, 3))
    noise = noise.at[7::50, 2].set(jnp.nan)
    if name != "MultiSteps":  # Its own accumulator keeps a NaN for ever.
        noise = noise.at[9::50, 0].set(jnp.nan)
    params, state, _ = train(
        WRAPPED[name], loss, {"w": jnp.zeros(2), "b": jnp.zeros(())}, batches=noise
    )
    assert_allclose(params["w"], 1, atol=0.06)
    assert params["b"] == 3
    assert_allclose(tree_get(state, "multipliers")[0], 2, rtol=0.15)
    assert tree_get(state, "penalty") >= 2
    assert 0 <= tree_get(state, "violation") < 1.5


def test_bfloat16_parameters_keep_their_dtype_and_their_domain():
    start = {"w": jnp.zeros(2, jnp.bfloat16), "b": jnp.zeros((), jnp.bfloat16)}
    _, _, iterates = train(
        WRAPPED["chain"], loss, start, batches=jnp.zeros((STEPS, 3), jnp.bfloat16)
    )
    assert iterates["w"].dtype == jnp.bfloat16
    assert iterates["b"].max() == 3
    assert_allclose(iterates["w"][-1].astype(float), 1, atol=0.05)


@pytest.mark.once
def test_links_give_the_iterates_of_solve():
    adam, domain, start = optax.adam(SCHEDULE), ep.Ball(1.0), jnp.array([0.1, 0.2])
    problem = ep.Problem(paper.WEDGE.objective, ineq=lambda x: 0.8 - x[0], domain=domain)
    result = ep.solve(
        problem,
        start,
        method=ep.ProxLinear(optimizer=adam),
        max_steps=STEPS,
        history_stride=1,
        save_iterates=True,
    )
    tx = optax.chain(
        ep.add_exact_penalty(ineq=problem.ineq, domain=domain), adam, ep.apply_mirror_map(domain)
    )
    params, _, iterates = train(tx, problem.objective, start)
    assert_allclose(iterates[:100], result.history.x[1:101], atol=1e-8)
    assert_allclose([params, result.x], [[0.8, 0.6]] * 2, atol=2e-3)


def test_a_simplex_weight_that_rounds_to_zero_comes_back():
    tx = optax.chain(optax.sgd(1.0), ep.apply_mirror_map(ep.Simplex()))
    costs = jnp.array([[30.0, 0.0], [-30.0, 0.0]], jnp.float32)
    params, _, _ = train(tx, lambda x, cost: cost @ x, jnp.full(2, 0.5, jnp.float32), 2, costs)
    assert_allclose(params, 0.5, atol=1e-5)


def test_the_state_works_with_tree_map_params_and_says_when_it_is_too_small():
    params = {"w": jnp.ones(300)}
    for tx in (
        ep.epsmd(0.1, eq=lambda p, _: p),
        ep.apply_mirror_map(ep.Simplex()),
        ep.add_exact_penalty(eq=lambda p, _: p),
    ):
        marked = optax.tree_map_params(tx, lambda _: "marked", tx.init(params))
        assert "marked" in jax.tree.leaves(marked)
    with pytest.raises(ValueError, match="num_constraints=300"):
        tx.update(params, tx.init(params), params, constraint_args=(0,))


INPUTS = jnp.asarray(np.random.default_rng(0).normal(size=(64, 2)), jnp.float32)
TARGETS = INPUTS[:, 0] + 1


def assert_fits_with_the_mean_capped(outputs):
    """Least squares under a cap on the mean shifts the fit down by the excess."""
    assert_allclose(outputs.mean(), 0, atol=0.01)
    assert_allclose(outputs, TARGETS - TARGETS.mean(), atol=0.15)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_flax_nnx_optimizer():
    with jax.numpy_rank_promotion("allow"):
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(nnx.Linear(2, 8, rngs=rngs), nnx.tanh, nnx.Linear(8, 1, rngs=rngs))
        graph = nnx.graphdef(model)
        link = ep.add_exact_penalty(
            ineq=lambda params, inputs: nnx.merge(graph, params)(inputs).mean()
        )
        optimizer = nnx.Optimizer(model, optax.chain(link, optax.adam(SCHEDULE)), wrt=nnx.Param)

        @nnx.jit
        def step(model, optimizer):
            grads = nnx.grad(lambda m: jnp.mean((m(INPUTS)[:, 0] - TARGETS) ** 2))(model)
            optimizer.update(model, grads, constraint_args=(INPUTS,))

        for _ in range(STEPS):
            step(model, optimizer)
        assert_fits_with_the_mean_capped(model(INPUTS)[:, 0])


@pytest.mark.slow
def test_an_equinox_model():
    model = eqx.nn.MLP(2, "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)

    def outputs(params):
        return jax.vmap(eqx.combine(params, static))(INPUTS)

    link = ep.add_exact_penalty(ineq=lambda params: outputs(params).mean())
    tx = optax.chain(link, optax.adam(SCHEDULE), ep.apply_mirror_map(ep.Box(-5, 5)))
    params, _, _ = train(tx, lambda params: jnp.mean((outputs(params) - TARGETS) ** 2), params)
    assert_fits_with_the_mean_capped(outputs(params))
