"""Refusing to pair labelled axes by position, where xarray or pandas would pair them by label."""

from collections.abc import Hashable
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray


class Axis(NamedTuple):
    name: Hashable
    """None for the index of a pandas column."""
    labels: HostArray | None


Axes = tuple[Axis | None, ...]
"""The last axes of an array, as many as are known."""


def axes_of(value: Any, own_axes: int = 0) -> Axes:
    """The labelled axes of a value, less the last `own_axes`, which are not broadcast."""
    kind, axes = type(value), []
    if hasattr(kind, "dims"):
        indexes = getattr(value, "indexes", {})
        axes = [Axis(d, np.asarray(indexes[d]) if d in indexes else None) for d in value.dims]
    elif hasattr(kind, "iloc") and value.ndim == 1:
        axes = [Axis(None, np.asarray(value.index))]
    return tuple(axes[: max(0, len(axes) - own_axes)])


def common_axes(**given: Axes) -> Axes:
    """The axes after broadcasting. Raise if that would pair two different ones."""
    common: list[Axis | None] = []
    for column in zip_longest(*map(reversed, given.values())):
        known = [(owner, axis) for owner, axis in zip(given, column, strict=True) if axis]
        for n, first in enumerate(known):
            for second in known[n + 1 :]:
                _require_same(*first, *second)
        common.append(max((x for _, x in known), key=lambda x: x.labels is not None, default=None))
    return tuple(reversed(common))


def _require_same(owner: str, axis: Axis, other_owner: str, other: Axis) -> None:
    if None not in (axis.name, other.name) and axis.name != other.name:
        raise ValueError(
            f"dimension {axis.name!r} of {owner} would be paired by position with dimension "
            f"{other.name!r} of {other_owner}; give them the same dimensions with xarray.broadcast"
        )
    if axis.name != other.name or axis.labels is None or other.labels is None:
        return
    if not np.array_equal(axis.labels, other.labels) and np.isin(axis.labels, other.labels).any():
        where = "their indexes" if axis.name is None else f"dimension {axis.name!r}"
        raise ValueError(
            f"{owner} and {other_owner} have labels in different places along {where}; "
            "align them first, or pass np.asarray of each to pair them by position"
        )
