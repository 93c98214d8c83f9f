"""The plot of a sweep: analytic lines, and simulated points with their intervals."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._front.plots.style import COLOURS, RULE_LINES, RULE_MARKERS, RULE_NAMES, drawing

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

_SYMBOLS = {"ratio": r"\Delta/\sigma", "pi0": r"\pi_0", "order": "M"}
_MOST_MARKERS = 60
_SMALLEST_LOG = math.log(1e-150)
"""Below this, a log axis overflows in its own margins, so exponents go on a linear one."""


def plot_sweep(result: "xarray.Dataset", path: Path, least: float | None = None) -> None:
    family = "order" if "order" in result.coords else "pi0"
    # A selection made in xarray may have dropped dimensions.
    result = result.expand_dims(
        [name for name in ("ratio", family, "rule") if name not in result.dims]
    )
    along = "ratio"
    if result.sizes["ratio"] == 1 and result.sizes[family] > 1:
        along, family = family, along
    members = result.sizes[family]
    chosen = np.unique(np.linspace(0, members - 1, len(COLOURS)).round().astype(int))
    result = result.isel({family: chosen}).sortby(along)
    logs = np.stack([result[name].values for name in ("log_analytic", "log_estimate")])
    as_exponent = logs[np.isfinite(logs)].min(initial=math.log(least or 1)) < _SMALLEST_LOG

    with drawing(path, size=(7.4, 4.6)) as figure:
        axes = figure.subplots()
        for member, colour in zip(range(len(chosen)), COLOURS, strict=False):
            for rule in result["rule"].values:
                _draw_curve(
                    axes, result.isel({family: member}).sel(rule=rule), along, colour, as_exponent
                )
        _label_axes(axes, result[along].values, along, as_exponent)
        if least:
            # Markers at a probability near 1 need a little room above it.
            bottom, top = math.log10(least), -0.03 * math.log10(least)
            axes.set_ylim((bottom, top) if as_exponent else (10**bottom, 10**top))
        if not np.isfinite([logs[0], result["log_ci_high"].values]).any():
            axes.text(0.5, 0.5, "No errors to show", ha="center", transform=axes.transAxes)
        title = f"{len(chosen)} of {members:,} curves" if len(chosen) < members else None
        axes.legend(
            handles=_legend(result, family),
            title=title,
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            frameon=False,
        )


def _draw_curve(
    axes: "Axes", curve: "xarray.Dataset", along: str, colour: str, as_exponent: bool
) -> None:
    def heights(data: "xarray.Dataset", name: str) -> HostArray:
        logs = np.where(np.isfinite(data[name].values), data[name].values, np.nan)
        return logs / math.log(10) if as_exponent else np.exp(logs)

    rule = str(curve["rule"].values)
    alone = "_" if curve.sizes[along] == 1 else ""
    axes.plot(
        curve[along],
        heights(curve, "log_analytic"),
        linestyle=RULE_LINES[rule],
        color=colour,
        marker=alone,
        markersize=20,
    )

    points = curve.isel({along: slice(None, None, -(-curve.sizes[along] // _MOST_MARKERS))})
    x, unseen = points[along].values, points["errors"].values == 0
    estimate, low, high = (
        heights(points, name) for name in ("log_estimate", "log_ci_low", "log_ci_high")
    )
    style: dict[str, Any] = {
        "color": colour,
        "linestyle": "",
        "markersize": 4.5,
        "markeredgewidth": 0.9,
    }
    if np.isfinite(estimate).any():
        bars = np.abs([estimate - low, high - estimate])
        axes.errorbar(
            x,
            estimate,
            bars,
            marker=RULE_MARKERS[rule],
            fillstyle="none",
            elinewidth=0.8,
            capsize=1.5,
            **style,
        )
    axes.plot(x[unseen], high[unseen], marker="v", **style)


def _label_axes(axes: "Axes", x: HostArray, along: str, as_exponent: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    axes.set(xlabel=f"${_SYMBOLS[along]}$", ylabel="Symbol error probability")
    if along != "pi0" and x[-1] > 100 * x[0] and x[len(x) // 2] < x[-1] / 4:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(10, steps=[1, 2, 5, 10]))
    if as_exponent:
        axes.yaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(lambda exponent, _: f"$10^{{{round(exponent)}}}$")
    elif any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")


def _legend(result: "xarray.Dataset", family: str) -> list:
    from matplotlib.lines import Line2D

    def entry(label: str, colour: str = "0.25", **style: Any) -> Line2D:
        return Line2D([], [], label=label, color=colour, markersize=4.5, **style)

    entries = [
        entry(f"${_SYMBOLS[family]}$ = {value:g}", colour, linewidth=4)
        for value, colour in zip(result[family].values, COLOURS, strict=False)
    ]
    simulated = bool((result["samples"] > 0).any())
    for rule in result["rule"].values:
        name = RULE_NAMES[rule] + (
            f", $N$ = {result.attrs['block']}" if rule == "estimated" else ""
        )
        entries.append(
            entry(
                name,
                linestyle=RULE_LINES[rule],
                marker=RULE_MARKERS[rule] * simulated,
                fillstyle="none",
            )
        )
    unseen = ((result["errors"] == 0) & np.isfinite(result["log_ci_high"])).any(
        set(result.dims) - {"rule"}
    )
    if unseen.any():
        names = ", ".join(RULE_NAMES[rule] for rule in result["rule"].values[unseen.values])
        entries.append(
            entry(f"Upper bound where no\nerrors were seen:\n{names}", linestyle="", marker="v")
        )
    if simulated:
        entries.append(entry("Lines: exact\nPoints: simulated,\nwith 95% intervals", linestyle=""))
    return entries
