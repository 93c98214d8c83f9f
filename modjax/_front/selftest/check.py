"""What a check is, and the bounds that several kinds share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

VALUE, GRADIENT, DOUBLE_VALUE = 2e-5, 1e-3, 1e-12
"""The documented accuracy: of values and gradients in float32, and of values in float64."""
DEVIATIONS = 7
"""How far a count may be from its mean. By chance, that is exceeded less than once in 10⁹."""


class Check(NamedTuple):
    name: str
    bound: float
    measure: Callable[[Any], float]
    """Gives the error on a device, which is JAX's default device meanwhile."""


class Skipped(Exception):
    """The check does not apply to this installation or device, for the reason given."""


def largest_error(got: Any, want: Any) -> float:
    """Relative where `want` is above 1, and absolute elsewhere. It is NaN if any entry is."""
    got, want = np.asarray(got), np.asarray(want)
    if got.shape != want.shape:
        raise ValueError(f"the result has shape {got.shape}, and should have {want.shape}")
    return float(np.max(np.abs(got - want) / np.maximum(np.abs(want), 1)))
