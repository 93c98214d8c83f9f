"""The whole state of a run. The random numbers need none: they follow from `samples`."""

from typing import NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray


class Tally(NamedTuple):
    """Arrays of shape (points, rules), updated in place."""

    samples: HostArray
    errors: HostArray
    sums: HostArray
    """Of the weights under importance sampling, or of the errors in whole blocks."""
    squares: HostArray
    """Of the same."""
    weighted: HostArray
    """Whether importance sampling was used."""
    log_weight_bound: HostArray
    least_clustering: HostArray

    @classmethod
    def empty(cls, points: int, rules: int) -> "Tally":
        shape = (points, rules)
        counts = (np.zeros(shape, np.int64) for _ in range(4))
        return cls._make((*counts, np.zeros(shape, bool), np.zeros(shape), np.ones(shape)))

    def at(self, where: HostArray) -> "Tally":
        return Tally._make(field[where] for field in self)
