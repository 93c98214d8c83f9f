"""An error rate over two dense axes, with one colour scale for all panels."""

import math
from typing import TYPE_CHECKING

import numpy as np

from modjax._front.plots.axis_roles import Selection, View
from modjax._front.plots.curves import label_exponents

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 6


def panels(view: View) -> int:
    return len(_selections(view, _MOST_PANELS)[0])


def draw(panels: "list[Axes]", view: View, own_figure: bool) -> None:
    from matplotlib.colors import Normalize

    across, up = _plane(view)
    selections, total = _selections(view, len(panels))
    data, exact = view.data, view.is_sweep
    logs = data["log_analytic"].fillna(data["log_estimate"]) if exact else data["log_estimate"]
    logs = logs.where(np.isfinite(logs)) / math.log(10)
    layers = np.array([logs.isel(selection).transpose(up, across) for selection in selections])
    seen = layers[np.isfinite(layers)] if np.isfinite(layers).any() else np.array([-1.0, 0.0])
    low, high = math.log10(view.least) if view.least else seen.min(), seen.max()
    # Over less than two decades, plain numbers say more than exponents.
    as_exponent = high - low > 2
    scale = Normalize(*np.sort((low, high) if as_exponent else (10**low, 10**high)))

    for panel, selection, layer in zip(panels, selections, layers, strict=True):
        colours = layer if as_exponent else 10**layer
        mesh = panel.pcolormesh(data[across], data[up], colours, norm=scale, rasterized=True)
        varies = {name: n for name, n in selection.items() if data.sizes[name] > 1 or exact}
        note = f" ({len(panels)} of {total:,} maps)" * (len(panels) < total and panel is panels[0])
        panel.set(xlabel=view.name(across), ylabel=view.name(up), facecolor="0.85")
        panel.set_title(view.label(varies or selection) + note)
        panel.grid(False)
    blank = "; grey where none were seen" * bool(np.isnan(layers).any())
    bar = panels[0].figure.colorbar(mesh, ax=panels, label=view.quantity + blank)
    if as_exponent:
        label_exponents(bar.ax)


def _plane(view: View) -> list[str]:
    longest = sorted(view.dense_axes, key=lambda name: -view.data.sizes[name])[:2]
    return [name for name in view.grid if name in longest]


def _selections(view: View, most: int) -> tuple[list[Selection], int]:
    return view.selections([x for x in (*view.grid, view.column) if x not in _plane(view)], most)
