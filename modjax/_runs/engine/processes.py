"""Several processes through `jax.distributed`.

Every process follows the same schedule and draws its own share of each round. They exchange only
the rounds' integer totals.
"""

import ipaddress
import os

import jax
import numpy as np

from modjax._core.numerics.types import HostArray

_HEARTBEAT_SECONDS = 20


class PeerLostError(RuntimeError):
    """Another process of the run stopped answering."""


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connect to the other processes, by the arguments if they are given and else through Slurm."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if not any(given) and {"SLURM_STEP_NODELIST", "SLURM_PROCID"} <= os.environ.keys():
        jax.distributed.initialize(
            cluster_detection_method="slurm", heartbeat_timeout_seconds=_HEARTBEAT_SECONDS
        )
        return
    if coordinator is None or processes is None or process_id is None:
        raise ValueError(
            "--distributed needs srun, or else --coordinator, --num-processes and --process-id"
        )
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
    if not 0 <= process_id < processes:
        raise ValueError(f"--process-id must be at least 0 and below {processes}, got {process_id}")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        # JAX listens on every interface unless it is told otherwise.
        coordinator_bind_address=coordinator if _is_loopback(host) else None,
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def gather(value: HostArray) -> HostArray:
    """Every process's array, stacked."""
    if jax.process_count() == 1:
        return np.asarray(value)[None]
    from jax.experimental import multihost_utils

    # Padding to a power of two lets a few compiled exchanges serve every round.
    flat = np.ravel(value)
    padded = np.pad(flat, (0, (1 << flat.size.bit_length()) - flat.size))
    try:
        with jax.enable_x64(True):
            gathered = multihost_utils.process_allgather(padded)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise PeerLostError("lost contact with another process of this run") from error
    return gathered[:, : flat.size].reshape(-1, *np.shape(value))


def total(value: HostArray) -> HostArray:
    return gather(value).sum(0)
