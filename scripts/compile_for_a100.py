"""Compile the simulation kernels for an A100, on a machine without a GPU. Nothing is run.

    pip install ".[cuda12]"
    python scripts/compile_for_a100.py [KERNEL...]

For one launch of each kernel, it reports the GPU kernels, the loops, the memory, and the
share of its instructions that compute in float64.
"""

import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"
DUMP = tempfile.TemporaryDirectory()
os.environ["XLA_FLAGS"] = f"--xla_dump_to={DUMP.name} --xla_dump_emitter_re=ptx|llvm"
sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import jax
import numpy as np
from jax.experimental import topologies
from kernel_examples import KERNELS

from modjax._runs.engine import device_program, devices

A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


def a100() -> Any:
    device = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "A100" '
        f"dnn_version_info {{ major: 9 minor: 10 }} gpu_device_info {{ {device} }}"
    )
    try:
        return topologies.get_topology_desc(
            platform="cuda", target_config=target, topology="1x1x1"
        ).devices[0]
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f'This needs JAX\'s CUDA plugin; run pip install ".[cuda12]". JAX said: {error}')


def float64_share() -> float:
    """In the PTX dumped since the last call. Moves and selections use no float64 unit."""
    paths = list(Path(DUMP.name).rglob("*.ptx"))
    code = "".join(path.read_text() for path in paths)
    for path in paths:
        path.unlink()
    names = re.findall(r"(?m)^\s+(?:@!?%p\d+ )?([a-z][\w.]+)\s.*;", code)
    arithmetic = [x for x in names if "f64" in x and not x.startswith(("mov", "selp", "ld", "st"))]
    return len(arithmetic) / len(names)


def main() -> None:
    mesh = jax.sharding.Mesh(np.array([a100()]), ("jobs",))
    print(f"JAX {jax.__version__}")
    print(f"{'kernel':16}{'samples':>13}{'GPU kernels':>13}{'loops':>7}{'scratch MB':>12}  float64")
    for name, example in KERNELS.items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        with jax.enable_x64(True):
            kernel, points = example()
            plan = devices.fitted(devices.PLANS["gpu"], kernel)
            compiled = device_program.compile_launch(kernel, plan, mesh, points)
        text = compiled.as_text()
        outside_fusions = re.sub(r"(?ms)^%?(fused|wrapped)_\w*computation.*?^}", "", text)
        kernels = len(re.findall(r" (?:fusion|custom-call)\(", outside_fusions))
        samples = plan.launch * devices.tile_units(plan, kernel) * kernel.unit
        scratch = compiled.memory_analysis().temp_size_in_bytes / 1e6
        print(
            f"{name:16}{samples:13,}{kernels:13}{text.count(' while('):7}{scratch:12.1f}"
            f"{float64_share():9.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
