"""Running the checks on each device, and writing what was found as text and as JSON."""

import contextlib
import functools
import json
import math
import os
import platform
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from modjax._front.selftest import bridge, formulas, randomness, simulations
from modjax._front.selftest.check import Check, Skipped
from modjax._runs.storage import datasets
from modjax._runs.storage.atomic_writes import write_atomically

CHECKS = [*randomness.CHECKS, *formulas.CHECKS, *simulations.CHECKS, *bridge.CHECKS]
_THREADS = min(os.cpu_count() or 1, 4)
"""Most of the time goes in compiling, which XLA can do for several programs at once."""
_SETTINGS = ("JAX_", "XLA_", "MODJAX_", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32_OVERRIDE")

Row = dict[str, Any]


def run(show: Callable[[str], object]) -> Row:
    """Test every device of this process, showing each line as soon as it is known."""
    devices = [_test(device, show) for device in jax.local_devices()]
    statuses = [row["status"] for device in devices for row in device["checks"]]
    passed, failed, skipped = map(statuses.count, ("ok", "FAILED", "skipped"))
    show(f"{passed} checks passed, {failed} failed" + f", {skipped} skipped" * bool(skipped) + ".")
    versions = datasets.versions() | {"python_version": platform.python_version()}
    with contextlib.suppress(metadata.PackageNotFoundError):
        versions["torch_version"] = metadata.version("torch")
    return {
        "passed": not failed,
        "versions": versions,
        "system": platform.platform(),
        "environment": {x: os.environ[x] for x in sorted(os.environ) if x.startswith(_SETTINGS)},
        "devices": devices,
    }


def save(report: Row, path: Path) -> None:
    text = json.dumps(report, indent=2, allow_nan=False) + "\n"
    write_atomically(path, lambda file: file.write(text.encode()))


def outcome(device: Any, check: Check) -> Row:
    """Whatever a faulty device raises is a failure of that check, and the others still run."""
    row: Row = {"name": check.name, "error": None, "bound": check.bound, "status": "FAILED"}
    try:
        with _using(device):
            error = check.measure(device)
    except Skipped as reason:
        return row | {"status": "skipped", "note": str(reason)}
    except Exception as fault:
        return row | {"note": f"{type(fault).__name__}: {fault}"}
    if not math.isfinite(error):
        return row | {"note": f"the error is {error}"}
    return row | {"error": error, "status": "ok" if error <= check.bound else "FAILED"}


def _test(device: Any, show: Callable[[str], object]) -> Row:
    width = max(len(check.name) for check in CHECKS)
    show(f"{f'Check on {device} ({device.device_kind})':{width}}  {'error':>8}  {'bound':>8}")
    rows = []
    for row in _outcomes(device, CHECKS):
        error = "" if row["error"] is None else f"{row['error']:.2g}"
        note = row.get("note", "").partition("\n")[0]
        cells = f"{row['name']:{width}}", f"{error:>8}", f"{row['bound']:8.2g}", row["status"], note
        show("  ".join(cells).rstrip())
        rows.append(row)

    ran = {row["name"] for row in rows if row["error"] is not None}
    show(f"\n{'Speed of the simulator':{width}}  million symbols a second")
    speeds = {}
    for name, case in simulations.MAIN_CASES.items():
        if f"Simulation: {name}" in ran:
            with _using(device):
                speeds[name] = case.speed()
            show(f"{name:{width}}  {speeds[name] / 1e6:8,.0f}")
    show("")
    return {
        "name": str(device),
        "kind": device.device_kind,
        "platform": device.platform,
        "platform_version": device.client.platform_version,
        "checks": rows,
        "symbols_per_second": speeds,
    }


def _outcomes(device: Any, checks: Sequence[Check]) -> Iterator[Row]:
    with ThreadPoolExecutor(_THREADS) as pool:
        yield from pool.map(functools.partial(outcome, device), checks)


@contextlib.contextmanager
def _using(device: Any) -> Iterator[None]:
    """With JAX's usual precision and rules, for which the bounds hold."""
    with (
        jax.default_device(device),
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
