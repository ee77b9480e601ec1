"""Tests run in float64 and in strict mode; `dtype` also runs a test in float32."""

import os

# Compiling is most of the suite's time. The Makefile turns optimising back on for the main tests.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import jax
import jax.numpy as jnp
import pytest

from epsmd_jax._src.linear.sparsity import has_extra

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=[jnp.float32, jnp.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


def pytest_runtest_setup(item):
    if item.get_closest_marker("sparse") and not has_extra():
        pytest.skip("asdex does not import under this JAX")
