"""Comparisons, random links and processes for the tests."""

import contextlib
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import modjax as mj
from modjax._runs.engine import devices as plans

ROOT = Path(__file__).parent.parent
VERIFY, PAPER = "verify --plot landscape.png", "paper --out figures"

TOLERANCE = {  # kind: (float32, float64)
    "value": (2e-5, 1e-12),
    "integral": (2e-5, 1e-10),
    "gradient": (1e-3, 1e-9),
    "hessian": (1e-2, 1e-7),
}


def assert_close(got, want, kind="value", by_row=False):
    """Relative above 1 and absolute below; `by_row` scales by the largest entry of each row."""
    got, want = np.asarray(got), np.asarray(want, float)
    assert got.shape == want.shape
    size = np.abs(want).max(tuple(range(1, want.ndim)), keepdims=True) if by_row else np.abs(want)
    size = np.where(np.isfinite(size), np.maximum(size, 1), 1)
    tolerance = TOLERANCE[kind][int(got.dtype == np.float64)]
    np.testing.assert_allclose(got / size, want / size, rtol=0, atol=tolerance, equal_nan=False)


def assert_binomial(count, trials, probability, sigmas=4.5):
    expected = trials * np.asarray(probability, float)
    spread = np.sqrt(expected * (1 - np.asarray(probability, float)))
    np.testing.assert_array_less(np.abs(count - expected), sigmas * spread + 1e-9)


def exact(values):
    """Values that float32 holds exactly, so one reference serves both precisions."""
    return np.asarray(values, np.float32).astype(float)


def random_fields(seed, count, order, spacings=(0.6, 30.0)):
    """Symbols, priors, Δ and σ of lopsided links, with Δ/Mσ spread over `spacings`."""
    rng = np.random.default_rng(seed)
    delta = exact(np.exp(rng.uniform(-2, 4, count)))
    sigma = exact(delta / order / np.geomspace(*spacings, count))
    priors = (1 + rng.multinomial(256 - order, rng.dirichlet(np.ones(order), count))) / 256
    return exact(delta[:, None] * rng.uniform(-0.8, 0.8, (count, order))), priors, delta, sigma


def random_links(*args, **kwargs):
    return mj.Link(*random_fields(*args, **kwargs))


def batch_gradient(function, *args):
    """The gradient of a function that treats each entry of a batch on its own."""
    return jax.grad(lambda *x: function(*x).sum(), tuple(range(len(args))))(*args)


@contextlib.contextmanager
def cut_up(**changes):
    """Simulate with another plan of tiles, jobs, launches and rounds."""
    with mock.patch.dict(
        plans.PLANS, {name: plan._replace(**changes) for name, plan in plans.PLANS.items()}
    ):
        yield


def start_modjax(line, cwd, environment=(), **options):
    """The command line as a process of its own."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    command = [sys.executable, "-m", "modjax", *shlex.split(line)]
    return subprocess.Popen(command, cwd=cwd, env=os.environ | dict(environment), **options)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def stand_in_nvidia_smi(folder, gpus=1, driver="550.54", capability="8.0"):
    """The environment in which nvidia-smi reports these."""
    listing = "".join(f"GPU {n}: NVIDIA A100 (UUID: GPU-{n})\n" for n in range(gpus))
    program = folder / "nvidia-smi"
    program.write_text(
        f'#!/bin/sh\ncase "$*" in\n-L) printf "{listing}";;\n*compute_cap*) echo {capability};;\n'
        f'*) echo "| NVIDIA-SMI {driver}   Driver Version: {driver} |";;\nesac\n'
    )
    program.chmod(0o755)
    return {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


@contextlib.contextmanager
def running(*processes):
    with contextlib.ExitStack() as stack:
        for process in processes:
            stack.enter_context(process)
            stack.callback(process.kill)
        yield processes
