"""Cutting ranges of samples into shares for processes and devices, and shares into jobs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray, HostCounts


class Ranges(NamedTuple):
    """Samples to draw, as arrays of one length."""

    origin: HostCounts
    """Which of the round's ranges this is a part of."""
    row: HostCounts
    """Which row of the kernel's points."""
    stream: HostCounts
    """Selects the point's random numbers."""
    start: HostCounts
    stop: HostCounts

    def at(self, where: HostArray) -> "Ranges":
        return Ranges._make(field[where] for field in self)

    def pieces(self, size: int, unit: int) -> HostCounts:
        """Into how many pieces of `size` samples each range falls, if they begin on a unit."""
        return -((self.start - self.start % unit - self.stop) // size)


def share(ranges: Ranges, weights: Sequence[int], whose: int, unit: int) -> Ranges:
    """One part of the ranges laid end to end, in proportion to its weight, and in whole units.

    Whoever is given the same ranges and weights finds parts that meet exactly.
    """
    units = ranges.pieces(unit, unit)
    before, total = np.cumsum(units) - units, int(units.sum())
    start, stop = (
        (ranges.start // unit + np.clip(cut - before, 0, units)) * unit
        for cut in (total * sum(weights[:n]) // sum(weights) for n in (whose, whose + 1))
    )
    start, stop = np.maximum(start, ranges.start), np.minimum(stop, ranges.stop)
    return ranges._replace(start=start, stop=stop).at(start < stop)


def jobs(ranges: Ranges, size: int, unit: int) -> Ranges:
    """The same samples in ranges of at most `size`."""
    pieces = ranges.pieces(size, unit)
    whole = ranges.at(np.repeat(np.arange(len(pieces)), pieces))
    number = np.arange(len(whole.start)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    first = whole.start - whole.start % unit + size * number
    return whole._replace(
        start=np.maximum(first, whole.start), stop=np.minimum(first + size, whole.stop)
    )


def placement_check(ranges: Ranges) -> HostCounts:
    """stop² - start², modulo 2⁶⁴. Parts add up to their whole's only if they tile it."""
    return (ranges.stop - ranges.start) * (ranges.stop + ranges.start)
