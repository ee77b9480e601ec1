"""The multiplier rule, as the links and `solve` with an optimiser use it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import epsmd_jax as ep


def adam(rate, steps):
    return optax.adam(optax.cosine_decay_schedule(rate, steps))


def trained(loss, ineq, x, optimizer, steps, *, one_pass, size=1, batch=lambda key: ()):
    """The last point and state of a chain, in either of its forms."""
    link = ep.add_exact_penalty(ineq=None if one_pass else ineq, num_constraints=size)
    tx = optax.chain(link, optimizer)

    def step(carry, key):
        (x, state), rows = carry, batch(key)

        def total(x):
            values = {"ineq": ineq(x, *rows)}
            return loss(x, *rows) + (ep.penalty_term(state, **values) if one_pass else 0), values

        grads, values = jax.grad(total, has_aux=True)(x)
        extras = {"constraint_values": values} if one_pass else {"constraint_args": rows}
        updates, state = tx.update(grads, state, x, **extras)
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (x, tx.init(x)), jax.random.split(jax.random.key(0), steps))[0]


both_forms = pytest.mark.parametrize("one_pass", [True, False])


def test_a_counted_objective_moves_a_threshold():
    rng = np.random.default_rng(7)
    negatives, positives = rng.normal(size=500), rng.normal(size=500) + 2
    problem = ep.Problem(
        lambda c: -jnp.mean(positives > c), ineq=lambda c: jnp.mean(negatives > c) - 0.1
    )
    result = ep.solve(
        problem, 3.0, method=ep.ProxLinear(optimizer=adam(0.05, 1000)), max_steps=1000
    )
    assert result.feasible
    assert_allclose(-result.objective, np.mean(positives > np.sort(negatives)[-51]), atol=0.005)


@both_forms
def test_a_concave_trade_off_does_not_cycle(one_pass):
    def bump(t):
        return 1 - jnp.exp(-(t**2))

    pair = (lambda t: bump(t - 1)), (lambda t: bump(t + 1) - 0.7)
    t, _ = trained(*pair, jnp.array(0.5), adam(0.01, 3000), 3000, one_pass=one_pass)
    assert_allclose(t, np.sqrt(-np.log(0.3)) - 1, atol=2e-3)


@both_forms
@pytest.mark.slow
def test_a_cap_on_each_class_is_met(one_pass):
    rng = np.random.default_rng(0)
    labels = jnp.asarray(rng.integers(8, size=2000))
    inputs = jnp.asarray(rng.normal(size=(8, 20))[labels] + rng.normal(size=(2000, 20)))

    def excess(net, rows):
        scores = jnp.tanh(inputs[rows] @ net[0]) @ net[1]
        losses = optax.softmax_cross_entropy_with_integer_labels(scores, labels[rows])
        members = jax.nn.one_hot(labels[rows], 8)
        return losses @ members / jnp.maximum(members.sum(0), 1) - 0.1

    net, _ = trained(
        lambda net, _: sum(jnp.sum(layer**2) for layer in net),
        excess,
        [jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5) for shape in [(20, 32), (32, 8)]],
        adam(0.01, 1500),
        1500,
        one_pass=one_pass,
        size=8,
        batch=lambda key: (jax.random.randint(key, (128,), 0, 2000),),
    )
    assert_allclose(excess(net, jnp.arange(2000)).max(), 0, atol=0.004)


def test_a_group_that_a_batch_lacks_leaves_the_others_their_force():
    shares = jnp.array([0.5, 0.38, 0.115, 0.005])

    def excess(levels, members):
        return (members @ levels) @ members / members.sum(0) - 1

    levels, _ = trained(
        lambda levels, members: jnp.mean((members @ levels - 2) ** 2),
        excess,
        jnp.zeros(4),
        adam(0.05, 4000),
        4000,
        one_pass=False,
        size=4,
        batch=lambda key: (jax.nn.one_hot(jax.random.choice(key, 4, (12,), p=shares), 4),),
    )
    assert_allclose(levels, 1, atol=0.05)


def head_only():
    labels = {"head": "train", "body": "freeze"}
    return optax.partition({"train": adam(0.05, 1000), "freeze": optax.set_to_zero()}, labels)


def heavy_loss(params):
    return params["head"] ** 2 + 30 * params["body"].sum()


@both_forms
def test_frozen_leaves_set_no_scale(one_pass):
    params = {"head": jnp.array(0.0), "body": jnp.zeros(10_000)}
    params, _ = trained(
        heavy_loss, lambda p: 2 - p["head"], params, head_only(), 1000, one_pass=one_pass
    )
    assert_allclose(params["head"], 2, atol=0.02)


def by_name(**optimizers):
    return optax.partition(optimizers, {name: name for name in optimizers})


def warming(rate, steps):
    return optax.adam(optax.warmup_cosine_decay_schedule(0, rate, 10, steps))


@pytest.mark.parametrize(
    "optimizer",
    [
        head_only(),
        by_name(head=warming(0.05, 100), body=optax.sgd(0.0)),
        optax.MultiSteps(head_only(), 4).gradient_transformation(),
    ],
    ids=["set_to_zero", "a rate of zero", "MultiSteps"],
)
def test_solve_leaves_frozen_leaves_where_they_are(optimizer):
    problem = ep.Problem(heavy_loss, ineq=lambda p: 2 - p["head"] - p["body"].sum())
    params = {"head": jnp.array(0.0), "body": jnp.full(3, 0.1)}
    result = ep.solve(problem, params, method=ep.ProxLinear(optimizer=optimizer), max_steps=100)
    assert_array_equal(result.x["body"], params["body"])
    assert result.feasible


@pytest.mark.parametrize(
    "optimizer",
    [adam(0.02, 2000), by_name(a=warming(0.02, 2000), b=adam(0.02, 2000))],
    ids=["adam", "a warm-up for one group"],
)
def test_a_leaf_whose_steps_are_lost_in_round_off_is_not_taken_for_frozen(optimizer):
    problem = ep.Problem(
        lambda p: 100 * (p["a"] / 1e6 - 2) ** 2 + (p["b"] - 3) ** 2, ineq=lambda p: p["b"] - 1
    )
    start, method = {"a": np.float32(1e6), "b": np.float32(0)}, ep.ProxLinear(optimizer=optimizer)
    result = ep.solve(problem, start, method=method, max_steps=2000)
    assert_allclose(result.objective, 104, rtol=1e-3)  # The least is 4.
    assert result.status == ep.Status.OUT_OF_STEPS


@jax.jit
def answer_in_units(of_loss, of_constraint):
    pair = (lambda x: of_loss * (x - 3) ** 2), (lambda x: of_constraint * (x - 1))
    optimizer = optax.sgd(0.1 / of_loss)
    x, state = trained(*pair, jnp.array(0.0), optimizer, 600, one_pass=True)
    return x, optax.tree_utils.tree_get(state, "multipliers")[0] * of_constraint / of_loss


@given(st.floats(-8, 8), st.floats(-8, 8))
def test_no_unit_matters(first, second):
    assert_allclose(answer_in_units(10**first, 10**second), (1, 4), rtol=1e-3)


def one_step(tx, params, grads, state=None, **extras):
    updates, state = tx.update(grads, tx.init(params) if state is None else state, params, **extras)
    return optax.apply_updates(params, updates), state


@pytest.mark.parametrize(
    "tx",
    [ep.apply_mirror_map(ep.Simplex()), ep.epsmd(0.1, domain=ep.Box(0, 1))],
    ids=["mirror", "epsmd"],
)
def test_parameters_that_were_replaced_are_gone_on_from(tx):
    loaded = jnp.array([0.7, 0.2, 0.1])
    moved, _ = one_step(tx, loaded, jnp.zeros(3), tx.init(jnp.full(3, 1 / 3)))
    assert_allclose(moved, loaded, atol=1e-6)


def test_bfloat16_parameters_stay_inside_bounds_that_it_cannot_hold():
    params, push = jnp.full(2, 0.5, jnp.bfloat16), jnp.array([-9, 9], jnp.bfloat16)
    moved = one_step(ep.apply_mirror_map(ep.Box(0.001, 0.999)), params, push)[0].astype(float)
    assert 0.001 <= moved[0] < 0.01
    assert 0.99 < moved[1] <= 0.999


LINKS = {
    "functions": lambda: ep.add_exact_penalty(ineq=lambda x: x.sum() - 1),
    "one pass": lambda: ep.add_exact_penalty(num_constraints=1),
    "rows": lambda: ep.add_exact_penalty(ineq=ep.PerRow(lambda x, a: a @ x, 2), num_constraints=2),
    "mirror": lambda: ep.apply_mirror_map(ep.Ball(1.0)),
    "epsmd": lambda: ep.epsmd(0.1, ineq=lambda x: x.sum() - 1, domain=ep.Ball(1.0)),
}


def extras_of(name, x):
    if name == "rows":
        return {"constraint_args": (jnp.eye(2),), "rows": jnp.arange(2)}
    return {"constraint_values": {"ineq": x.sum() - 1}} if name == "one pass" else {}


@pytest.mark.parametrize("name", LINKS)
def test_complex_parameters_are_refused(name):
    params = jnp.ones(2) * 1j
    with pytest.raises(TypeError, match="must be real"):
        one_step(LINKS[name](), params, params, **extras_of(name, params))


@pytest.mark.parametrize("name", LINKS)
def test_a_gradient_through_a_link_is_finite(name):
    tx = LINKS[name]()

    def final(x):
        def step(carry, _):
            x, state = carry
            return one_step(tx, x, 0.1 * x, state, **extras_of(name, x)), None

        return jax.lax.scan(step, (x, tx.init(x)), length=4)[0][0].sum()

    slope = jax.jit(jax.grad(final))
    assert np.isfinite([slope(np.full(2, start)) for start in (0.0, 0.6)]).all()


def test_a_per_row_link_hands_on_no_nan():
    x = jnp.ones(2)
    assert_array_equal(one_step(LINKS["rows"](), x, x * jnp.nan, **extras_of("rows", x))[0], x)


def test_tree_get_reads_a_state_with_both_kinds_of_constraint():
    rows, x = ep.PerRow(lambda x, a: a @ x, 2), jnp.array([3.0, 1.0])
    tx = ep.add_exact_penalty(eq=lambda x, a: x[1], ineq=rows, num_constraints=2)
    _, state = one_step(tx, x, x, **extras_of("rows", x))
    assert optax.tree_utils.tree_get(state, "violation") == 3


def test_an_empty_partition_has_nothing_to_mirror():
    links = {"used": optax.sgd(1.0), "unused": ep.apply_mirror_map(ep.Simplex())}
    params = {"x": jnp.ones(2)}
    assert_array_equal(one_step(optax.partition(links, {"x": "used"}), params, params)[0]["x"], 0)


def test_an_eager_link_sees_an_edit_to_a_callable():
    class Cap:
        level = 1.0

        def __call__(self, x):
            return x - self.level

    cap, x = Cap(), jnp.array(5.0)
    tx = ep.add_exact_penalty(ineq=cap)
    for cap.level in (1.0, 2.0):
        assert optax.tree_utils.tree_get(one_step(tx, x, x)[1], "violation") == 5 - cap.level


def test_a_checkpoint_of_a_constant_rate_resumes_with_a_schedule(tmp_path):
    problem = ep.Problem(lambda x: (x - 3) ** 2, ineq=lambda x: x - 1)
    for optimizer, steps in ((optax.adam(0.1), 20), (adam(0.1, 600), 600)):
        method = ep.ProxLinear(optimizer=optimizer)
        result = ep.solve(problem, 0.0, method=method, max_steps=steps, checkpoint=tmp_path)
    assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize(
    ("values", "error", "words"),
    [
        (None, TypeError, "constraint_values="),
        (jnp.ones(2), TypeError, "constraint_values="),
        ({"ineq": jnp.ones(8)}, ValueError, "8 numbers.*num_constraints=2"),
        ({}, ValueError, "0 numbers"),
    ],
)
def test_wrong_values_are_named(values, error, words):
    with pytest.raises(error, match=words):
        one_step(ep.add_exact_penalty(num_constraints=2), 1.0, 1.0, constraint_values=values)


def test_penalty_term_names_a_state_without_its_link():
    with pytest.raises(ValueError, match="holds 0"):
        ep.penalty_term(optax.adam(0.1).init(1.0), ineq=1.0)


INPUTS = np.random.default_rng(0).normal(size=(64, 3)).astype(np.float32)


def capped_fit(predictions, targets, state):
    """The targets' mean is about 2, so the cap of 1 on the predictions' is active."""
    values = {"ineq": predictions.mean() - 1}
    return jnp.mean((predictions - targets) ** 2) + ep.penalty_term(state, **values), values


def chain(steps=600):
    return optax.chain(ep.add_exact_penalty(num_constraints=1), adam(0.05, steps))


@pytest.mark.slow
def test_one_pass_with_flax_dropout_and_batch_norm():
    rngs = nnx.Rngs(0)
    layers = nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.1, rngs=rngs), nnx.Linear(3, 1, rngs=rngs)
    model = nnx.Sequential(*layers)
    optimizer = nnx.Optimizer(model, chain(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        grads, values = nnx.grad(
            lambda model: capped_fit(model(INPUTS)[:, 0], INPUTS[:, 0] + 2, optimizer.opt_state),
            has_aux=True,
        )(model)
        optimizer.update(model, grads, constraint_values=values)

    for _ in range(600):
        step(model, optimizer)
    model.eval()
    assert_allclose(model(INPUTS).mean(), 1, atol=0.03)


def fitted(tx, model, steps, inputs=INPUTS, averaged=lambda tree: tree):
    def step(carry, _):
        model, state = carry
        grads, values = jax.grad(
            lambda model: averaged(
                capped_fit(jax.vmap(model)(inputs)[:, 0], inputs[:, 0] + 2, state)
            ),
            has_aux=True,
        )(model)
        return one_step(tx, model, grads, state, constraint_values=values), None

    return jax.lax.scan(step, (model, tx.init(model)), length=steps)[0][0]


@pytest.mark.parametrize(
    ("wrap", "steps", "dtype"),
    [
        (lambda tx: tx, 600, jnp.float32),
        (lambda tx: optax.MultiSteps(tx, 2), 1200, jnp.float32),
        (lambda tx: tx, 600, jnp.bfloat16),
    ],
    ids=["plain", "MultiSteps", "bfloat16"],
)
def test_one_pass_with_equinox(wrap, steps, dtype):
    model = eqx.nn.Linear(3, 1, dtype=dtype, key=jax.random.key(0))
    with jax.numpy_dtype_promotion("standard"):
        model = fitted(wrap(chain()), model, steps, INPUTS.astype(dtype))
        assert_allclose(float(jax.vmap(model)(INPUTS).mean()), 1, atol=0.03)
