"""Tests run in float64 and in strict mode; `dtype` also runs a test in float32."""

import gc
import os
import signal
import tempfile
from importlib.metadata import version

# Compiling is most of the suite's time, and XLA's older emitter, which later versions lack, halves
# it. The main tests and the generated programs also run with XLA's flags as users have them.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core already has a worker.
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import jax
import jax.numpy as jnp
import pytest

from epsmd_jax._src.backends import programs
from epsmd_jax._src.interfaces import solver
from epsmd_jax._src.linear.sparsity import has_extra
from tests import repeats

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


@pytest.fixture
def a_dtype(request):
    """Where precision is not the subject: float64 in a plain run, and float32 in a compiled one."""
    return jnp.float32 if request.config.getoption("--compiled") else jnp.float64


def pytest_addoption(parser):
    parser.addoption(
        "--compiled", action="store_true", help="run plain calls as the programs that `jit` gets"
    )
    parser.addoption(
        "--no-repeats", action="store_true", help="leave out what `--compiled` does not change"
    )


def pytest_configure(config):
    if config.getoption("--compiled"):
        programs.can_use_numpy = solver.can_use_numpy = lambda _: False
    elif config.pluginmanager.has_plugin("cacheprovider"):
        notes = repeats.Notes(config)
        notes.listen()
        config.pluginmanager.register(notes)
    # The workers share what they compile. No later run sees it, so each starts as CI does.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["TESTS_CACHE"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["TESTS_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--no-repeats"):
        repeats.deselect(config, items)


def pytest_collection_finish():
    """Tracing makes many objects, and each full collection would go through all the modules."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def pytest_runtest_setup(item):
    if item.get_closest_marker("in_numpy") and item.config.getoption("--compiled"):
        pytest.skip("about running in NumPy")
    if item.get_closest_marker("sparse") and not has_extra():
        pytest.skip("asdex does not import under this JAX")
