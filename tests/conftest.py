import gc
import os
import shlex
from importlib.metadata import version
from pathlib import Path

os.environ["MPLBACKEND"] = "agg"

# Test processes share one GPU, if there is one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Test processes also share the cores, where PyTorch's waiting threads would spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# Lowering is quicker without a traceback for each operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

# Compiled programs are kept between runs, and shared by the processes of one.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent.parent / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

# Compiling is most of the tests' time, and takes a third as long without optimisation.
if not os.environ.get("MODJAX_TEST_OPTIMISED"):
    flags = [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_backend_optimization_level=0",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()
gc.set_threshold(50_000, 20, 20)

import hypothesis
import jax
import numpy as np
import pytest

from modjax._core.numerics.dispatch import running_in
from modjax._front.cli import main as cli

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


NUMERICAL = Path(__file__).parent / "core"


def pytest_itemcollected(item):
    if item.path.is_relative_to(NUMERICAL) and not item.get_closest_marker("any_rounding"):
        item.add_marker("numerical")


def pytest_ignore_collect(collection_path, config):
    """A run of the numerical tests alone need not import the others, and PyTorch with them."""
    if config.option.markexpr == "numerical" and not collection_path.is_relative_to(NUMERICAL):
        return collection_path.is_file() or None
    return None


def pytest_collection_finish():
    gc.freeze()  # The collector would search the modules again and again.


def pytest_sessionfinish():
    """One search finds any file that was left open. pytest and Python would make several more."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Runs a test in each precision."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(params=["numpy", "jax"])
def library(request):
    """Runs a test's concrete calls in each library, whatever their size."""
    with running_in(request.param):
        yield request.param


@pytest.fixture
def only_jax():
    with running_in("jax"):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def modjax(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder. Returns status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = cli.main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def on_the_cpu(monkeypatch):
    """Counts are compared exactly, which needs one kind of device throughout."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with jax.default_device(jax.devices("cpu")[0]):
        yield
