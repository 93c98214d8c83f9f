"""Running a kernel over ranges of samples, on every device of every process."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from modjax._core.numerics.random_numbers import round_keys
from modjax._core.numerics.types import HostArray
from modjax._runs.engine.device_program import compile_launch
from modjax._runs.engine.devices import (
    cores,
    current_plan,
    fitted,
    threads,
    tile_units,
    visible_devices,
)
from modjax._runs.kernels.counting import Kernel


class Ranges(NamedTuple):
    """Samples to draw, as int64 arrays of one length."""

    row: HostArray
    """Which row of the prepared points."""
    point: HostArray
    """The point's index in the whole sweep, which selects its random numbers."""
    start: HostArray
    stop: HostArray


class Launcher:
    """A kernel and its prepared points, placed on this process's devices."""

    def __init__(self, kernel: Kernel, points: Any, seed: int) -> None:
        self.kernel, self._plan = kernel, fitted(current_plan(), kernel)
        self._mesh = Mesh(np.array(visible_devices()), ("jobs",))
        with jax.enable_x64(True):
            self._inputs = jax.device_put(
                (points, round_keys(seed)), NamedSharding(self._mesh, PartitionSpec())
            )
            self._call = compile_launch(kernel, self._plan, self._mesh, points)

    def run(self, ranges: Ranges) -> HostArray:
        """This process's share of each range's totals, shape (ranges, rules, 3)."""
        workers = threads()
        jobs, origin = self._cut(ranges, workers * self._mesh.size * jax.process_count())
        mine = np.arange(jax.process_index(), len(jobs), jax.process_count())
        shares = [mine[worker::workers] for worker in range(min(workers, len(mine)))]

        totals = np.zeros((len(ranges.row), self.kernel.rules, 3), np.int64)
        results = _pool().map(self._launch, (jobs[share] for share in shares))
        for share, result in zip(shares, results, strict=True):
            np.add.at(totals, origin[share], result)
        return totals

    def _cut(self, ranges: Ranges, workers: int) -> tuple[HostArray, HostArray]:
        """Jobs as rows of (row, point, start, stop), and the range that each came from."""
        span = tile_units(self._plan, self.kernel) * self.kernel.unit
        base = ranges.start - ranges.start % self.kernel.unit
        tiles = int((-(-(ranges.stop - base) // span)).sum())
        size = span * int(np.clip(-(-tiles // (16 * workers)), 1, self._plan.job))
        pieces = -(-(ranges.stop - base) // size)
        origin = np.repeat(np.arange(len(pieces)), pieces)
        within_range = np.arange(len(origin)) - (np.cumsum(pieces) - pieces)[origin]
        first = base[origin] + size * within_range
        start = np.maximum(first, ranges.start[origin])
        stop = np.minimum(first + size, ranges.stop[origin])
        return np.stack([ranges.row[origin], ranges.point[origin], start, stop], -1), origin

    def _launch(self, jobs: HostArray) -> HostArray:
        """Queue all the launches, and only then wait for the first."""
        devices, slots = self._mesh.size, self._plan.launch
        padded = np.pad(jobs, ((0, -len(jobs) % (devices * slots)), (0, 0)))
        # Jobs are dealt to the devices in turn.
        launches = padded.reshape(-1, slots, devices, 4).swapaxes(1, 2)
        with jax.enable_x64(True):
            pending = [self._call(*self._inputs, launch.reshape(-1, 4)) for launch in launches]
        results = np.stack([np.asarray(result) for result in pending])
        dealt = results.reshape(-1, devices, slots, self.kernel.rules, 3)
        return dealt.swapaxes(1, 2).reshape(-1, self.kernel.rules, 3)[: len(jobs)]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="modjax")
