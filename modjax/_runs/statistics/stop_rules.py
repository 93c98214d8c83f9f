"""When a point is finished.

Stop rules are looked at only on a fixed ladder of sample counts. So a point ends at the same count
whatever the devices, and whether or not the run was interrupted or extended.
"""

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.statistics.intervals import log_interval
from modjax._runs.statistics.tally import Tally
from modjax._runs.studies.settings import Settings

_LADDER = np.array([(4 + step) << octave for octave in range(10, 50) for step in range(4)])
"""4096, 5120, 6144, 7168, 8192, 10240, …"""


def block_lengths(settings: Settings) -> HostArray:
    return np.array([settings.block * (rule == "estimated") for rule in settings.rules])


def next_look(settings: Settings, samples: HostArray) -> HostArray:
    """The count up to which a point can run before it might be finished."""
    if not settings.stops_early:
        return np.full_like(samples, settings.samples)
    return np.minimum(_LADDER[np.searchsorted(_LADDER, samples, side="right")], settings.samples)


def stop_reasons(settings: Settings, tally: Tally) -> HostArray:
    """Why each entry is finished, or "" if it is not.

    The rules of a point that share a method share their samples, and so stop together.
    """
    capped = (tally.samples >= settings.samples) & (tally.samples > 0)
    reasons = np.array(["", "samples"], object)[capped.astype(int)]
    if not settings.stops_early:
        return reasons
    looking = capped | np.isin(tally.samples, _LADDER)
    if settings.rel_width is not None:
        estimate, low, high = log_interval(tally, block_lengths(settings))
        with np.errstate(invalid="ignore", over="ignore"):
            narrow = np.exp(high - estimate) - np.exp(low - estimate) <= settings.rel_width
        reasons[looking & _for_all_companions(narrow, tally.weighted)] = "rel_width"
    if settings.min_errors is not None:
        enough = tally.errors >= settings.min_errors
        reasons[looking & _for_all_companions(enough, tally.weighted)] = "min_errors"
    return reasons


def _for_all_companions(holds: HostArray, weighted: HostArray) -> HostArray:
    all_weighted, all_plain = (
        (holds | others).all(-1, keepdims=True) for others in (~weighted, weighted)
    )
    return np.where(weighted, all_weighted, all_plain)
