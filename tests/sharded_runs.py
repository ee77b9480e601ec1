"""Run by `test_devices.py`, in a process of its own with four CPU devices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import epsmd_jax as ep
from tests.entrances import ENTRANCES, TARGET

jax.config.update("jax_enable_x64", True)
AUTOMATIC, EXPLICIT = (
    NamedSharding(jax.make_mesh((4,), ("split",), (kind,)), PartitionSpec("split"))
    for kind in (AxisType.Auto, AxisType.Explicit)
)


def compare(solve, *inputs, shardings=(AUTOMATIC, EXPLICIT), keeps_sharding=True):
    single = solve(*inputs)
    for sharding in shardings:
        spread = solve(*jax.device_put(inputs, sharding))
        assert_allclose(spread.x, single.x, atol=1e-7)
        assert np.array_equal(spread.status, single.status)
        assert np.asarray(spread.feasible).all()
        assert not keeps_sharding or spread.x.sharding.is_equivalent_to(sharding, spread.x.ndim)
        print("same")


nearest = ep.Problem(
    lambda x, t: jnp.sum((x - t) ** 2), eq=lambda x, t: x @ x - 1, domain=ep.Box(-0.8, 0.8)
)
random = np.random.default_rng(0)
compare(jax.vmap(lambda t: ep.solve(nearest, jnp.ones(3), args=(t,))), random.normal(size=(8, 3)))
compare(lambda x, t: ep.solve(nearest, x, args=(t,)), np.zeros(4096), random.normal(size=4096))

fit = ep.Problem(
    ep.Minibatch(lambda x, rows: jnp.mean((rows - x[None]) ** 2), 16),
    ineq=ep.Minibatch(lambda x, rows: 1 - jnp.mean(rows**2 @ x), 16),
)
options = {
    "key": jax.random.key(0),
    "method": ep.ProxLinear(optimizer=optax.sgd(0.05)),
    "max_steps": 50,
}
compare(
    lambda rows: ep.solve(fit, jnp.zeros(3), args=(rows,), **options),
    random.normal(size=(256, 3)),
    shardings=[EXPLICIT],
    keeps_sharding=False,
)


for name, (entrance, expected) in ENTRANCES.items():
    if name in ("solve", "optimiser", "subgradient", "restore", "epsmd", "links"):
        for sharding in (AUTOMATIC, EXPLICIT):
            assert_allclose(
                jax.jit(entrance)(jax.device_put(TARGET, sharding)), expected, atol=0.03
            )
    mapped = jax.shard_map(
        entrance, mesh=AUTOMATIC.mesh, in_specs=AUTOMATIC.spec, out_specs=AUTOMATIC.spec
    )
    assert_allclose(
        jax.jit(mapped)(np.tile(TARGET, 4)), np.tile(expected, 4), atol=0.03, err_msg=name
    )
print("same")

slopes = jax.shard_map(
    jax.grad(lambda t: ep.solve(nearest, jnp.ones(3), args=(t,)).objective),
    mesh=AUTOMATIC.mesh,
    in_specs=AUTOMATIC.spec,
    out_specs=AUTOMATIC.spec,
    check_vma=False,
)
targets = random.uniform(1, 1.5, (4, 3))  # No bound is active, so the answer is t/|t|.
away = targets - targets / np.linalg.norm(targets, axis=1, keepdims=True)
assert_allclose(jax.jit(slopes)(targets.ravel()), 2 * away.ravel(), atol=1e-6)
print("same")

shown = jax.jit(lambda t: ep.solve(nearest, jnp.ones(4), args=(t,), progress=True).x)
assert_allclose(shown(jax.device_put(np.ones(4), AUTOMATIC)), 0.5)
print("same")
