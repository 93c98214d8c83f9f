"""The Monte Carlo loop: run rounds of samples until every point is finished."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from modjax._core.link.link import Link
from modjax._core.numerics.types import HostArray
from modjax._runs.engine import devices, jobs, processes
from modjax._runs.engine.host_calls import batch_size, rows
from modjax._runs.kernels import importance, modems
from modjax._runs.statistics.stop_rules import next_look, stop_reasons
from modjax._runs.statistics.tally import Tally
from modjax._runs.studies.kernel_choice import Track, tracks
from modjax._runs.studies.settings import Settings

LinksAt = Callable[[slice], Link]
"""Makes some of a run's points as a flat batch in NumPy, so that they need not all be held."""


def check_supported(settings: Settings, order: int, largest_ratio: float) -> None:
    settings.check_order(order)
    most = modems.MAX_RATIO if settings.method == "plain" else importance.MAX_RATIO
    if settings.samples and largest_ratio > most:
        raise ValueError(
            f'method "{settings.method}" needs Δ/σ of at most {most:.0e}, got {largest_ratio:.3g}'
        )


def groups(points: int, cost: int) -> Iterator[slice]:
    """Runs of points that are prepared together, in bounded memory."""
    size = min(batch_size(2**20, cost), 2**14)
    return (slice(first, min(first + size, points)) for first in range(0, points, size))


def rounds(
    links_at: LinksAt,
    order: int,
    even: bool,
    settings: Settings,
    tally: Tally,
    first_point: int = 0,
) -> Iterator[tuple[int, int]]:
    """Fill `tally`, pausing after each short round, when it is consistent and may be saved.

    Yields the samples drawn, and the samples that no longer remain to be drawn, over all rules.
    """
    cost = max(order**2, settings.block * ("estimated" in settings.rules))
    for group in groups(len(tally.samples), cost):
        part = tally.at(group)
        if (stop_reasons(settings, part) != "").all():
            continue
        for track in tracks(links_at(group), settings, even, part):
            yield from _follow(track, settings, part, first_point + group.start)


def _follow(
    track: Track, settings: Settings, tally: Tally, first_point: int
) -> Iterator[tuple[int, int]]:
    columns = [column for _, own in track.launchers for column in own]
    cost = sum(launcher.kernel.cost for launcher, _ in track.launchers)
    budget = max(1, int(processes.total(np.int64(devices.round_size()))) // cost)

    def unfinished(candidates: HostArray) -> HostArray:
        return stop_reasons(settings, tally.at(candidates))[:, columns[0]] == ""

    waiting = np.flatnonzero(track.rows)
    waiting = waiting[unfinished(waiting)]
    while len(waiting):
        start = tally.samples[waiting, columns[0]]
        wanted = np.minimum(next_look(settings, start) - start, budget)
        taken = np.count_nonzero(np.cumsum(wanted) - wanted < budget)
        active, start, stop = waiting[:taken], start[:taken], (start + wanted)[:taken]

        ranges = jobs.Ranges(active, first_point + active, start, stop)
        totals = processes.total(
            np.concatenate([launcher.run(ranges) for launcher, _ in track.launchers], 1)
        )
        cells = (active[:, None], columns)
        for field, total in zip(
            (tally.errors, tally.sums, tally.squares), np.moveaxis(totals, -1, 0), strict=True
        ):
            field[cells] += total
        tally.samples[cells] = stop[:, None]

        going_on = unfinished(active)
        waiting = np.concatenate([active[going_on], waiting[taken:]])
        drawn, spared = (
            int((stop - start).sum()),
            (settings.samples - stop[~going_on]).sum(dtype=float),
        )
        yield drawn * len(columns), (drawn + int(spared)) * len(columns)


def host_links(link: Link) -> tuple[LinksAt, bool]:
    """The points of a flat batch in float64, and whether they are all even PAM."""
    wide = jax.tree.map(lambda x: np.asarray(x, np.float64), link)
    even = link.order > 2 and modems.is_even(wide, float(np.finfo(link.delta.dtype).eps))
    return lambda group: rows(wide, group), even
