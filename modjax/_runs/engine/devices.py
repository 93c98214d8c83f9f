"""The devices at hand, and the sizes of work that suit them. No choice here changes a count."""

import collections
import os
from typing import Any, NamedTuple

import jax

from modjax._runs.engine.kernel import Kernel


class Plan(NamedTuple):
    """How work is cut up for a platform."""

    tile: int
    """Samples that are drawn at once."""
    job: int
    """Tiles that one job draws in turn. If 1, all the jobs of a launch run side by side."""
    launch: int
    """Jobs in one call of the compiled kernel, for each device."""
    round: int
    """Samples for each thread or typical GPU, between looks at progress and stop rules."""
    scratch: int
    """Bytes that the samples drawn at once may keep in memory."""


PLANS = {
    # A tile's counters stay in the first-level cache, and each thread loops over its own jobs.
    "cpu": Plan(tile=2**15, job=2**7, launch=256, round=2**26, scratch=2**23),
    # A launch is one reduction, with no loop to wait on the host. Few, large jobs spare the host.
    "gpu": Plan(tile=2**24, job=1, launch=128, round=2**34, scratch=2**28),
}
_SHRINKINGS = ((1, 1), (16, 2), (128, 4), (4096, 1 / 8), (4096, 2))
"""By how much a GPU's tile and launch may shrink for short work. Each compiles when first used."""
_TYPICAL_MULTIPROCESSORS = 108


class Worker(NamedTuple):
    """A thread, and the devices of one model that it launches on."""

    devices: tuple[Any, ...]

    @property
    def plan(self) -> Plan:
        return PLANS["cpu" if self.devices[0].platform == "cpu" else "gpu"]

    @property
    def round(self) -> int:
        """How many samples it draws in a round, which sets its share of the work."""
        power = getattr(self.devices[0], "core_count", None) or _TYPICAL_MULTIPROCESSORS
        return len(self.devices) * self.plan.round * power // _TYPICAL_MULTIPROCESSORS


def visible_devices() -> list[Any]:
    """This process's devices, or only JAX's default device if one was set."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def of_all_processes() -> list[Any]:
    others = [device for device in jax.devices() if device.process_index != jax.process_index()]
    return visible_devices() + others


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> list[Worker]:
    devices = visible_devices()
    if devices[0].platform == "cpu":
        return [Worker(tuple(devices))] * max(1, cores() // len(devices))
    # One program cannot span different models of GPU.
    models = collections.defaultdict(list)
    for device in devices:
        models[device.device_kind].append(device)
    return [Worker(tuple(alike)) for alike in models.values()]


def fitted(plan: Plan, kernel: Kernel) -> Plan:
    """Give costly kernels smaller jobs or launches, which bounds their time and memory."""
    cost, fits = kernel.cost or 1, plan.scratch // max(kernel.scratch, 1)
    if plan.job > 1:
        job = plan.job // (cost * -(-kernel.unit // plan.tile))
        return plan._replace(
            tile=min(plan.tile, fits) if kernel.scratch else plan.tile, job=max(2, job)
        )
    samples = plan.tile * plan.launch // cost
    samples = min(samples, fits) if kernel.scratch else samples
    tile = max(samples // plan.launch, kernel.unit)
    return plan._replace(tile=tile, launch=max(1, samples // tile))


def choices(plan: Plan, kernel: Kernel) -> list[Plan]:
    """The fitted plan, then smaller ones where every launch draws all its tiles, used or not."""
    if plan.job > 1:
        return [fitted(plan, kernel)]
    return [
        fitted(plan._replace(tile=-(-plan.tile // t), launch=max(1, int(plan.launch / n))), kernel)
        for t, n in _SHRINKINGS
    ]


def tile_units(plan: Plan, kernel: Kernel) -> int:
    """A power of two, so that vectorised loops have no remainder."""
    return 1 << max(0, (plan.tile // kernel.unit).bit_length() - 1)
