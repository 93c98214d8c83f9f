"""Error rates along one axis: exact lines, and simulated points with their intervals.

Every marker is at its own x. Rules that give the same numbers are drawn once, and the markers of
the others fit inside each other.
"""

import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._front.plots import style
from modjax._front.plots.axis_roles import Group, Selection, View
from modjax._front.plots.exact_curves import exact_curves
from modjax._front.plots.scales import scale_of
from modjax._front.plots.style import COLOURS

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.scale import ScaleBase

Look = dict[str, Any]

_MOST_MARKERS = 40
_MOST_PANELS = 6
_SMALLEST_LOG = math.log(1e-150)
"""Below this, a log axis overflows in its own margins, so exponents go on a linear one."""


class Drawer(Protocol):
    def panels(self, view: View) -> int: ...

    def draw(self, panels: "list[Axes]", view: View, own_figure: bool) -> None: ...


def panels(view: View) -> int:
    """One for each prior or placement, whose rules' curves would otherwise lie in a heap."""
    _, count = _family(view)
    by_order = "order" in view.grid or "qam" in view.grid
    crowded = view.is_sweep and not by_order and view.data.sizes[view.column] > 1
    return count if crowded and count <= _MOST_PANELS else 1


def draw(panels: "list[Axes]", view: View, own_figure: bool) -> None:
    along, (family, total) = view.main_axis(), _family(view)
    view.drop_infinite(along)
    x = view.data[along].values
    scale = scale_of(along, x if x.dtype.kind in "fiu" else np.arange(len(x)))
    logs = np.array(
        [view.data[name] for name in ("log_analytic", "log_estimate") if name in view.data]
    )
    as_exponent = logs[np.isfinite(logs)].min(initial=math.log(view.least or 1)) < _SMALLEST_LOG
    # Colour tells the members of the family apart where they share a panel, and else the groups.
    by_member = len(family) > len(panels)
    data = view.data.assign(invalid=view.invalid)
    members = [data.isel(member) for member in family]
    groups: list[list[Group]] = [
        [()] if along == view.column else view.groups(member) for member in family
    ]
    looks = _looks(groups)

    for number, curves in enumerate(members):
        panel = panels[number % len(panels)]
        exact = exact_curves(curves, along, scale) if view.has_exact_values else None
        for group in groups[number]:
            look = looks[group] | ({"color": COLOURS[number]} if by_member else {})
            curve = curves.isel({view.column: group[0]}) if group else curves
            if exact is not None:
                _draw_line(panel, exact[0], _heights(exact[1][:, group[0]], as_exponent), look)
            elif x.dtype.kind != "U" and len(x) > 1:
                _draw_line(panel, x, _heights(curve["log_estimate"].values, as_exponent), look)
            _draw_points(panel, curve, along, look, as_exponent)
        if not by_member:
            panel.set_title(view.label(family[number]))
    for panel in panels:
        _label_axes(panel, view, along, scale, as_exponent)

    entries = _legend(view, family if by_member else [], looks)
    title = f"{len(family)} of {total:,} curves" if len(family) < total else None
    style.add_legend(panels, entries, below=len(panels) > 1, beside=own_figure, title=title)


def _family(view: View) -> tuple[list[Selection], int]:
    return view.selections([name for name in view.grid if name != view.main_axis()], len(COLOURS))


def _looks(groups: list[list[Group]]) -> dict[Group, Look]:
    """A group has one look throughout the picture, so that one legend serves all panels."""
    every = sorted({x for some in groups for x in some}, key=lambda group: (len(group), group))
    every = groups[0] if len(every) == len(groups[0]) else every
    leaders = sorted({group[:1] for group in every})
    return {
        group: {"color": COLOURS[kind % len(COLOURS)]}
        | style.line_style(kind)
        | style.marker_style(kind, leaders.index(group[:1]), len(leaders))
        for kind, group in enumerate(every)
    }


def _heights(logs: HostArray, as_exponent: bool) -> HostArray:
    logs = np.where(np.isfinite(logs), logs, np.nan)
    return logs / math.log(10) if as_exponent else np.exp(logs)


def _positions(x: HostArray) -> HostArray:
    return x if x.dtype.kind in "fiu" else x.astype(str)


def _draw_line(axes: "Axes", x: HostArray, y: HostArray, look: Look) -> None:
    """A line through one point would not show, so that is drawn as a dash."""
    axes.plot(_positions(x), y, **style.changed(look, marker="_" * (len(x) == 1), markersize=20))


def _draw_points(
    axes: "Axes", curve: "xarray.Dataset", along: str, look: Look, as_exponent: bool
) -> None:
    x, invalid = _positions(curve[along].values), curve["invalid"].values
    estimate, low, high = (
        _heights(curve[f"log_{name}"].values, as_exponent)
        for name in ("estimate", "ci_low", "ci_high")
    )
    simulated = np.isfinite(high)
    stride = max(1, -(-simulated.sum() // _MOST_MARKERS))
    shown = simulated & ((simulated.cumsum() - 1) % stride == 0) | invalid
    look = look | {"linestyle": "", "zorder": 3}
    if (seen := shown & np.isfinite(estimate)).any():
        bars = np.abs([estimate - low, high - estimate])[:, seen]
        axes.errorbar(x[seen], estimate[seen], bars, elinewidth=0.7, **look)
    if (unseen := shown & (curve["errors"].values == 0)).any():
        axes.plot(x[unseen], high[unseen], **style.changed(look, marker="v"))
    if invalid.any():
        y = np.where(np.isfinite(estimate), estimate, high)
        axes.plot(x[invalid], y[invalid], zorder=4, **style.INVALID_MARK)


def _label_axes(
    axes: "Axes", view: View, along: str, scale: "ScaleBase", as_exponent: bool
) -> None:
    from matplotlib.scale import LinearScale
    from matplotlib.ticker import MaxNLocator

    axes.set(xlabel=view.name(along), ylabel=view.quantity)
    axes.grid(color="0.9")
    x = view.data[along].values
    if not isinstance(scale, LinearScale):
        axes.set_xscale(scale)
    elif x.dtype.kind in "fiu":
        whole = bool((x % 1 == 0).all())
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))
    if not any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.text(0.5, 0.5, "No errors to show", ha="center", transform=axes.transAxes)
    elif not as_exponent:
        axes.set_yscale("log")
    if as_exponent:
        label_exponents(axes)
    if view.least:
        # Markers at a probability near 1 need a little room above it.
        bottom, top = math.log10(view.least), -0.03 * math.log10(view.least)
        axes.set_ylim((bottom, top) if as_exponent else (10**bottom, 10**top))


def label_exponents(axes: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda exponent, _: f"$10^{{{round(exponent)}}}$")


def _legend(view: View, family: list[Selection], looks: dict[Group, Look]) -> dict[str, Look]:
    data, simulated = view.data, bool((view.data["samples"] > 0).any())
    entries: dict[str, Look] = {
        view.label(member): {"color": colour, "linestyle": "-", "linewidth": 4}
        for member, colour in zip(family, COLOURS, strict=False)
    }
    for group, look in looks.items():
        if group:
            label = view.group_label(group)
            entries[label] = look | ({"color": "0.25"} if family else {})
            entries[label] |= {} if simulated else {"marker": ""}
    if ((data["errors"] == 0) & np.isfinite(data["log_ci_high"])).any():
        entries["Upper bound, where\nno error was seen"] = {"marker": "v", "fillstyle": "none"}
    if view.invalid.any():
        entries[style.INVALID_LABEL] = style.INVALID_MARK
    if simulated:
        lines = "Lines: exact. Points: simulated,\nwith" if view.has_exact_values else "Bars:"
        entries[f"{lines} 95% intervals"] = {}
    return entries | {note: {} for note in view.notes}
