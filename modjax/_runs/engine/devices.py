"""The devices at hand, and the sizes of work that suit them."""

import os
from typing import Any, NamedTuple

import jax

from modjax._runs.kernels.counting import Kernel


class Plan(NamedTuple):
    """How work is cut up for a platform. No choice here changes a count."""

    tile: int
    """Samples that are drawn at once."""
    job: int
    """Tiles that one job draws in turn. If 1, all the jobs of a launch run side by side."""
    launch: int
    """Jobs in one call of the compiled kernel, for each device."""
    round: int
    """Samples for each device or thread, between looks at progress and stop rules."""


PLANS = {
    # A tile's counters stay in the first-level cache, and each thread loops over its own jobs.
    "cpu": Plan(tile=2**15, job=2**7, launch=256, round=2**26),
    # A launch is one reduction over 2²⁶ lanes. It has no loop, which would wait on the host.
    "gpu": Plan(tile=2**17, job=1, launch=2048, round=2**34),
}


def visible_devices() -> list[Any]:
    """This process's devices, or only JAX's default device if one was set."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def current_plan() -> Plan:
    return PLANS["cpu" if visible_devices()[0].platform == "cpu" else "gpu"]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    devices = visible_devices()
    return max(1, cores() // len(devices)) if devices[0].platform == "cpu" else 1


def round_size() -> int:
    """How many samples this process draws in a round."""
    return current_plan().round * threads() * len(visible_devices())


def fitted(plan: Plan, kernel: Kernel) -> Plan:
    """Give costly kernels shorter jobs or launches, which bounds their time and memory."""
    weight = kernel.cost * -(-kernel.unit // plan.tile)
    if plan.job == 1:
        return plan._replace(launch=max(1, plan.launch // weight))
    return plan._replace(job=max(2, plan.job // weight))


def tile_units(plan: Plan, kernel: Kernel) -> int:
    """A power of two, so that vectorised loops have no remainder."""
    return 1 << max(0, (plan.tile // kernel.unit).bit_length() - 1)
