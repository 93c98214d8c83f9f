"""Pe(h0, h1), with the optimiser's paths across it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._core.verbs.channel import wrap
from modjax._core.verbs.constellations import binary
from modjax._core.verbs.error_rates import error_probability
from modjax._front.paper.theorems import Search
from modjax._front.plots.style import COLOURS, drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIO = 5.0


def plot_landscape(found: Search, path: Path) -> None:
    from matplotlib.colors import LogNorm

    h, priors = np.linspace(-0.5, 0.5, 161), (0.5, 0.2)
    links = binary(1.0, 1 / _RATIO, np.reshape(priors, (2, 1, 1)), h[None, None], h[None, :, None])
    surfaces = np.asarray(error_probability(links))
    scale = LogNorm(surfaces.min(), surfaces.max())
    with drawing(path, size=(10.0, 5.0)) as figure:
        panels = figure.subplots(1, 2)
        for axes, pi0, pe in zip(panels, priors, surfaces, strict=True):
            look: dict[str, Any] = {"cmap": "YlGnBu", "shading": "gouraud", "rasterized": True}
            surface = axes.pcolormesh(h, h, pe, norm=scale, **look)
            plateau = pe >= pi0 * (1 - 1e-12)
            if plateau.mean() > 0.05:
                axes.contour(h, h, plateau, [0.5], colors="0.3", linewidths=0.8, linestyles="--")
                axes.text(
                    0,
                    0,
                    "plateau: follow the gradient for equal priors",
                    color="0.2",
                    rotation=45,
                    ha="center",
                    va="center",
                )

            for side, label in ((0.5, "Least $P_e$: spacing $\\Delta/2$"), (-0.5, None)):
                axes.axline((0, side), slope=1, color="0.45", linewidth=0.8, label=label)

            rows = np.flatnonzero((found.ratio == _RATIO) & (found.pi0 == pi0))
            _draw_paths(axes, np.asarray(wrap(found.trail[rows], 1.0)))
            marks: dict[str, Any] = {"linestyle": "", "color": "black", "clip_on": False}
            axes.plot(
                *found.least_peak[rows[0]],
                marker="s",
                markersize=10,
                fillstyle="none",
                label="Shifted for least peak power",
                **marks,
            )
            axes.plot(
                *found.least_average[rows[0]],
                marker="*",
                markersize=8,
                label="For least average power",
                **marks,
            )
            axes.set(
                xlabel=r"$h_0/\Delta$",
                ylabel=r"$h_1/\Delta$",
                aspect="equal",
                xlim=(-0.5, 0.5),
                ylim=(-0.5, 0.5),
            )
            axes.set_title(rf"$\Delta/\sigma$ = {_RATIO:g}, $\pi_0$ = {pi0:g}")
            axes.grid(False)
        ticks = [0.16, 0.2, 0.3, 0.4, 0.5]
        figure.colorbar(
            surface, ax=panels, label="$P_e$", ticks=ticks, format="%g"
        ).minorticks_off()
        figure.legend(
            *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
        )


def _draw_paths(axes: "Axes", trails: HostArray) -> None:
    """Those that cross the seam are left out, as they would be drawn in scattered pieces."""
    trails = trails[(np.abs(np.diff(trails, axis=1)) < 0.5).all((1, 2))]
    for n, trail in enumerate(trails):
        label = None if n else "Descent"
        axes.plot(*trail.T, ".-", color=COLOURS[1], markersize=3, linewidth=1, label=label)
    axes.plot(*trails[:, 0].T, "o", color="white", markeredgecolor=COLOURS[1], label="Random start")
    axes.plot(*trails[:, -1].T, "o", color=COLOURS[1], label="End")
