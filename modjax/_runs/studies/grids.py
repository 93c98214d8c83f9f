"""The points of a sweep."""

import dataclasses
import math

import jax
import numpy as np

from modjax._core.link.constellations import binary, pam
from modjax._core.link.link import MAX_ORDER, Link
from modjax._core.numerics import checks
from modjax._core.numerics.types import HostArray
from modjax._runs.studies.settings import MAX_POINTS

RATIO_LIMITS = (1e-6, 1e9)


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Either ratio × pi0 for the paper's link, or order × ratio for PAM with equal priors."""

    axes: dict[str, HostArray]

    @classmethod
    def checked(cls, ratio: HostArray, pi0: HostArray, order: HostArray) -> "Grid":
        ratio = _axis("ratio", ratio)
        least, most = RATIO_LIMITS
        checks.require(
            "ratio",
            ratio,
            lambda r: (r >= least) & (r <= most),
            f"lie between {least:g} and {most:g}",
        )
        orders = [2] if order is None else _axis("order", order).tolist()
        orders = [checks.whole_number("order", m, 2, MAX_ORDER) for m in orders]
        if orders == [2]:
            pi0 = _axis("pi0", 0.5 if pi0 is None else pi0)
            checks.require_probability("pi0", pi0)
            grid = cls({"ratio": ratio, "pi0": pi0})
        elif pi0 is None:
            grid = cls({"order": np.array(orders), "ratio": ratio})
        else:
            raise ValueError("pi0 is for binary sweeps; with an order above 2 the priors are equal")
        if grid.size > MAX_POINTS:
            raise ValueError(f"a sweep may have at most {MAX_POINTS:,} points, got {grid.size:,}")
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def sections(self) -> list[tuple[int, slice]]:
        """Each order, and the points that have it."""
        orders = self.axes["order"].tolist() if "order" in self.axes else [2]
        length = self.size // len(orders)
        return [(order, slice(n * length, (n + 1) * length)) for n, order in enumerate(orders)]

    def links(self, order: int, within_section: slice) -> Link:
        """Some points of a section, with σ = 1, in NumPy's float64."""
        index = np.arange(within_section.start, within_section.stop)
        with jax.enable_x64(True):
            if "order" in self.axes:
                link = pam(order, self.axes["ratio"][index], 1.0)
            else:
                row, column = np.unravel_index(index, self.shape)
                link = binary(self.axes["ratio"][row], 1.0, self.axes["pi0"][column])
        return jax.tree.map(np.asarray, link)


def _axis(name: str, values: HostArray) -> HostArray:
    axis = np.atleast_1d(np.asarray(checks.as_array(name, values), np.float64))
    if axis.ndim > 1 or axis.size == 0:
        raise ValueError(f"{name} must be a number or a flat list of them, got shape {axis.shape}")
    ordered = np.sort(axis)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise ValueError(f"{name} must not repeat a value, got {repeated[0]:g} twice")
    return axis
