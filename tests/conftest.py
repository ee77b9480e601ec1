"""Tests run in float64 and in strict mode; `dtype` also runs a test in float32."""

import os
import signal

# Compiling is most of the suite's time. The Makefile turns optimising back on for `--compiled`.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import jax
import jax.numpy as jnp
import pytest

from epsmd_jax._src.interfaces import solver
from epsmd_jax._src.linear.sparsity import has_extra
from epsmd_jax._src.tracing import programs

# A job in the background inherits Ctrl-C as ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=[jnp.float32, jnp.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


def pytest_addoption(parser):
    parser.addoption(
        "--compiled", action="store_true", help="run plain calls as the programs that `jit` gets"
    )


def pytest_configure(config):
    if config.getoption("--compiled"):
        programs.can_use_numpy = solver.can_use_numpy = lambda _: False


def pytest_runtest_setup(item):
    if item.get_closest_marker("in_numpy") and item.config.getoption("--compiled"):
        pytest.skip("about running in NumPy")
    if item.get_closest_marker("sparse") and not has_extra():
        pytest.skip("asdex does not import under this JAX")
