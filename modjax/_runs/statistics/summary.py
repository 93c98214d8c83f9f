"""From a tally to what users read."""

from typing import NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.statistics.intervals import log_interval
from modjax._runs.statistics.stop_rules import block_lengths, stop_reasons
from modjax._runs.statistics.tally import Tally
from modjax._runs.studies.settings import Settings


class Simulation(NamedTuple):
    """The result of `simulate`. Each field is NumPy data of the link's batch shape.

    Attributes:
        errors: The number of wrong decisions. Under importance sampling, before weighting.
        samples: The number of samples drawn.
        estimate: The estimate of Pe.
        ci_low: The lower end of its 95% interval.
        ci_high: The upper end, which is above 0 even when no error was seen.
        stop: Why the point ended: "samples", "min_errors" or "rel_width".
        method: "plain" or "importance".
        log_estimate: ln `estimate`, which does not underflow.
        log_ci_low: ln `ci_low`, likewise.
        log_ci_high: ln `ci_high`, likewise.

    >>> result = mj.simulate(mj.binary(delta=100.0, sigma=1.0), 1000)
    >>> print(result.errors, f"{result.ci_high:.4f}", result.stop)
    0 0.0037 samples
    """

    errors: HostArray
    samples: HostArray
    estimate: HostArray
    ci_low: HostArray
    ci_high: HostArray
    stop: HostArray
    method: HostArray
    log_estimate: HostArray
    log_ci_low: HostArray
    log_ci_high: HostArray


def summarise(settings: Settings, tally: Tally) -> Simulation:
    """Fields of shape (points, rules), which are NaN or "" where nothing was simulated."""
    started = tally.samples > 0
    logs = np.full((3, *started.shape), np.nan)
    some = started.any(-1)
    if some.any():
        logs[:, some] = log_interval(tally.at(some), block_lengths(settings))
    estimate, low, high = np.exp(logs)
    # A plain estimate is the quotient itself, without a trip through logarithms.
    np.divide(tally.errors, tally.samples, out=estimate, where=started & ~tally.weighted)

    stop = stop_reasons(settings, tally)
    stop[started & (stop == "")] = "unfinished"
    method = np.array(["", "plain", "importance"], object)[started * (1 + tally.weighted)]
    return Simulation(
        tally.errors,
        tally.samples,
        estimate,
        np.minimum(low, estimate),
        np.maximum(high, estimate),
        stop,
        method,
        *logs,
    )
