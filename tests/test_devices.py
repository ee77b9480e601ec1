"""Several devices, and devices that this machine does not have."""

import os
import re

import jax
import jax.numpy as jnp
import optax
import pytest

import epsmd_jax as ep
from tests.subprocesses import printed_by


def on_four_devices(module):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    return printed_by(module, flags=flags)


@pytest.mark.slow
def test_sharded_batches_parameters_and_data_give_the_single_device_answers():
    assert on_four_devices("sharded_runs") == ["same"] * 8


def test_one_pass_under_shard_map():
    assert on_four_devices("sharded_chain") == ["same"]


def loss(x, rows):
    return jnp.mean((rows @ x) ** 2)


def limits(x, rows):
    return jnp.mean(rows, axis=0) @ jnp.outer(x, x) - 1


def solving(objective, ineq, **options):
    problem = ep.Problem(objective, ineq=ineq, domain=ep.Simplex())
    return lambda x, rows: ep.solve(problem, x, args=(rows,), key=jax.random.key(0), **options).x


def one_update(x, rows):
    links = ep.add_exact_penalty(ineq=limits), optax.adam(0.1), ep.apply_mirror_map(ep.Simplex())
    return [
        tx.update(x, tx.init(x), x, constraint_args=(rows,))[0]
        for tx in (optax.chain(*links), ep.epsmd(0.1, ineq=limits))
    ]


FUNCTIONS = {
    "exact": solving(loss, limits),
    "noisy": solving(ep.Minibatch(loss, 4), limits),
    "training": solving(
        loss, ep.Minibatch(limits, 4), method=ep.ProxLinear(optimizer=optax.adam(0.1))
    ),
    "subgradient": solving(loss, limits, method=ep.Subgradient(0.1)),
    "restore": lambda x, rows: ep.restore(ep.Problem(loss, ineq=limits), x, args=(rows,)).x,
    "derivative": jax.grad(lambda x, rows: solving(loss, limits)(x, rows)[0], 1),
    "links": one_update,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_it_lowers_for_accelerators_with_no_callback(name):
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(FUNCTIONS[name]), platforms=("cuda", "tpu"))(
            jnp.ones(5), jnp.ones((9, 5))
        )
    module = exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", module)
    if name in ("restore", "derivative"):
        products = re.findall(r"stablehlo\.dot_general.*", module)
        assert products
        assert [line for line in products if "HIGHEST" not in line] == []
