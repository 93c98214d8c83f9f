"""Estimates and their 95% intervals.

Every interval is Clopper and Pearson's. Where samples are weighted or clustered it is taken at the
number of independent samples that would give the same variance (Korn and Graubard, 1998).
"""

from typing import NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.kernels.importance import WEIGHT_STEPS
from modjax._runs.statistics.tally import Tally

_TAIL = 0.025


class Interval(NamedTuple):
    """Natural logarithms; NaN where there are no samples."""

    estimate: HostArray
    low: HostArray
    high: HostArray


def clopper_pearson(errors: HostArray, samples: HostArray) -> tuple[HostArray, HostArray]:
    from scipy import special  # Slow to import.

    low = np.where(errors > 0, special.betaincinv(errors, samples - errors + 1, _TAIL), 0.0)
    high = np.where(errors < samples, special.betainccinv(errors + 1, samples - errors, _TAIL), 1.0)
    return low, high


def log_interval(tally: Tally, blocks: HostArray) -> Interval:
    """`blocks` holds each rule's block length, or 0 where its decisions are independent."""
    with np.errstate(all="ignore"):  # Each formula is also evaluated where another applies.
        samples = np.where(tally.samples > 0, tally.samples, np.nan)
        mean = np.where(tally.weighted, tally.sums / WEIGHT_STEPS, tally.errors) / samples
        effective = np.where(blocks > 0, _clustered_size(tally, blocks, mean), samples)
        effective = np.where(tally.weighted, _weighted_size(tally, mean), effective)
        logs = (
            np.log([mean, *clopper_pearson(mean * effective, effective)]) + tally.log_weight_bound
        )
    estimate, low, high = np.where(tally.samples > 0, logs, np.nan)
    return Interval(estimate, low, np.maximum(np.minimum(high, 0.0), estimate))


def _weighted_size(tally: Tally, mean: HostArray) -> HostArray:
    # Weights lie in [0, 1], so they vary no more than a coin with their mean. Until there are
    # enough of them to measure their variance, assume that they do.
    variance = tally.squares / WEIGHT_STEPS / tally.samples - mean**2
    measurable = (tally.sums >= 30 * WEIGHT_STEPS) & (variance > 0)
    return tally.samples * np.where(measurable, np.maximum(mean * (1 - mean) / variance, 1), 1)


def _clustered_size(tally: Tally, block: HostArray, rate: HostArray) -> HostArray:
    from scipy import special

    count = tally.samples // np.maximum(block, 1)
    variance = (tally.squares - tally.sums.astype(float) ** 2 / count) / (count - 1)
    measured = np.nan_to_num(variance / (block * rate * (1 - rate)))
    # Few blocks measure their variance poorly: widen as Student's t does.
    measured *= (special.stdtrit(count - 1, _TAIL) / special.ndtri(_TAIL)) ** 2
    clustering = np.where(count > 1, np.maximum(measured, tally.least_clustering), block)
    # At worst, a block's samples are all right or all wrong together.
    return tally.samples / np.minimum(clustering, np.minimum(block, tally.samples))
