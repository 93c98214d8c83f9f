"""The host's own work in a round on GPUs, with stand-ins for the GPUs and the other processes."""

import statistics
import time
from typing import Any
from unittest import mock

import numpy as np
from timing import judge

from modjax._runs.engine import devices, launches, processes, rounds, shares
from modjax._runs.engine.kernel import Kernel, Task
from modjax._runs.kernels.counting import SymbolCounting
from modjax._runs.statistics.stop_rules import StopRule
from modjax._runs.statistics.tally import Tally

ROUND_MILLISECONDS = 100
"""The low end of an estimate for an A100, from its instruction count. It was not measured."""


class StandIn:
    platform, device_kind = "gpu", "A100"


def instant_launch(points: Any, jobs: np.ndarray) -> np.ndarray:
    return np.pad(jobs[:, 3:] - jobs[:, 2:3], ((0, 0), (0, 2 * Kernel.fields)))


def milliseconds(gpus: int, peers: int, points: int) -> float:
    def stand_in_draw(launchers: Any, ranges: Any, weights: list[int]) -> Any:
        """Only this process's share comes back, so it is checked as if it were the whole."""
        part = shares.share(ranges, weights, 0, 4)
        draw(launchers, part._replace(origin=np.arange(len(part.start))), [1])
        return np.zeros((len(ranges.start), 2, Kernel.fields), np.int64), 1

    draw, tally = rounds._draw, Tally.empty(points, 2)
    rule, task = StopRule(40 * 2**34 * gpus * peers // points), Task(SymbolCounting(2), (), [0, 1])
    with (
        mock.patch.object(devices, "visible_devices", lambda: [StandIn() for _ in range(gpus)]),
        mock.patch.object(processes, "gather", lambda weight: [weight] * peers),
        mock.patch.object(launches.Launcher, "_placed", lambda *_: (None, [None])),
        mock.patch.object(launches, "compile_launch", lambda *_: instant_launch),
        mock.patch.object(rounds, "_draw", stand_in_draw),
    ):
        times = [
            time.perf_counter() for _ in rounds.rounds([task], tally, rule, 0, np.arange(points))
        ]
    return 1e3 * statistics.median(np.diff(times))


def host_work() -> None:
    for gpus, peers in ((1, 1), (8, 1), (1, 64), (8, 64)):
        name = f"{peers} processes of {gpus} GPUs: ms a round"
        judge(name, milliseconds(gpus, peers, points=60), most=ROUND_MILLISECONDS / 10)
