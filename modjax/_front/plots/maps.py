"""An error rate over two dense axes, with one colour scale for all panels."""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from modjax._front.plots import style
from modjax._front.plots.axis_roles import Group, Selection, View
from modjax._front.plots.curves import label_exponents
from modjax._front.plots.scales import cell_edges, scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 6


def panels(view: View) -> int:
    return len(_selections(view, _MOST_PANELS)[0])


def draw(panels: "list[Axes]", view: View, own_figure: bool) -> None:
    from matplotlib.colors import Normalize

    across, up = _plane(view)
    shown, total = _selections(view, _MOST_PANELS)
    shown = shown[: len(panels)]
    view.drop_infinite(across)
    view.drop_infinite(up)
    selections = [selection | {view.column: group[0]} for selection, group in shown]
    data, exact = view.data, view.is_sweep
    logs = data["log_analytic"].fillna(data["log_estimate"]) if exact else data["log_estimate"]
    logs = logs.where(np.isfinite(logs)) / math.log(10)
    layers = np.array([logs.isel(selection).transpose(up, across) for selection in selections])
    seen = layers[np.isfinite(layers)] if np.isfinite(layers).any() else np.array([-1.0, 0.0])
    low, high = math.log10(view.least) if view.least else seen.min(), seen.max()
    # Over less than two decades, plain numbers say more than exponents.
    as_exponent = high - low > 2
    scale = Normalize(*np.sort((low, high) if as_exponent else (10**low, 10**high)))
    x, y = data[across].values, data[up].values
    x_scale, y_scale = scale_of(across, x), scale_of(up, y)
    edges = cell_edges(x, x_scale), cell_edges(y, y_scale)

    for panel, (member, group), selection, layer in zip(
        panels, shown, selections, layers, strict=True
    ):
        colours = layer if as_exponent else 10**layer
        panel.set(xscale=x_scale, yscale=y_scale)
        mesh = panel.pcolormesh(*edges, colours, norm=scale, rasterized=True)
        rows, columns = np.nonzero(view.invalid.isel(selection).transpose(up, across).values)
        if len(rows):
            panel.plot(x[columns], y[rows], **style.changed(style.INVALID_MARK, markersize=5))
        varies = {name: n for name, n in member.items() if data.sizes[name] > 1 or exact}
        note = f" ({len(panels)} of {total:,} maps)" * (len(panels) < total and panel is panels[0])
        panel.set(xlabel=view.name(across), ylabel=view.name(up), facecolor="0.85")
        panel.set_title(
            ", ".join(filter(None, [view.label(varies), view.group_label(group)])) + note
        )
        panel.grid(False)
    blank = "; grey where none were seen" * bool(np.isnan(layers).any())
    blank += ", or skipped" * bool(blank and (data["stop"] == "skipped").any())
    bar = panels[0].figure.colorbar(mesh, ax=panels, label=view.quantity + blank)
    if as_exponent:
        label_exponents(bar.ax)
    entries = {style.INVALID_LABEL: style.INVALID_MARK} if view.invalid.any() else {}
    if entries := entries | {note: {} for note in view.notes}:
        style.add_legend(panels, entries, below=own_figure, beside=False)


def _plane(view: View) -> list[str]:
    longest = sorted(view.dense_axes, key=lambda name: -view.data.sizes[name])[:2]
    return [name for name in view.grid if name in longest]


def _selections(view: View, most: int) -> tuple[list[tuple[Selection, Group]], int]:
    """What each panel shows, and how many panels all of the result would take."""
    groups = view.groups({})
    names = [name for name in view.grid if name not in _plane(view)]
    some, total = view.selections(names, max(1, most // len(groups)))
    return list(itertools.product(some, groups))[:most], total * len(groups)
