"""Run by `test_devices.py`, in a process of its own with four CPU devices."""

import functools

import equinox as eqx
import jax
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose

from tests.test_multipliers import INPUTS, chain, fitted

model = eqx.nn.Linear(3, 1, key=jax.random.key(0))
mean = functools.partial(jax.lax.pmean, axis_name="rows")
run = jax.shard_map(
    lambda model, inputs: fitted(chain(), model, 600, inputs, mean),
    mesh=jax.make_mesh((4,), ("rows",), (AxisType.Auto,)),
    in_specs=(PartitionSpec(), PartitionSpec("rows")),
    out_specs=PartitionSpec(),
)
predictions = jax.vmap(jax.jit(run)(model, INPUTS))(INPUTS)
assert_allclose(predictions.mean(), 1, atol=0.03)
assert_allclose(predictions, jax.vmap(fitted(chain(), model, 600))(INPUTS), atol=0.01)
print("same")
