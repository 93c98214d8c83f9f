"""The look of every figure. Nothing here needs a display."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from modjax._runs.storage.atomic_writes import write_atomically

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
"""After Okabe and Ito's palette, which colour-blind readers can tell apart."""
RULE_NAMES = {"map": "MAP", "ml": "ML", "estimated": "Estimated"}
_LINES = ("-", (0, (3.5, 2.5)), (0, (1, 1.6)), "-.")
_MARKERS = "osD^"

_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 12,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 12,
    "grid.color": "0.9",
    "legend.fontsize": 10.5,
    "legend.edgecolor": "0.85",
    "legend.framealpha": 1.0,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}


@contextlib.contextmanager
def drawing(*paths: Path, size: tuple[float, float] = (6.4, 4.2)) -> Iterator["Figure"]:
    """Yields a figure, and then saves it to each path."""
    import matplotlib  # Slow to import.
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        for path in paths:
            _save(figure, path)


def column_style(place: int, count: int) -> dict[str, Any]:
    """For one of several lines that may coincide: the first is a wide, pale band under the rest."""
    style = {"linestyle": _LINES[place % len(_LINES)], "marker": _MARKERS[place % len(_MARKERS)]}
    return style | ({"linewidth": 5.0, "alpha": 0.35} if place == 0 and count > 1 else {})


def side_by_side(axes: "Axes", artists: Iterable["Artist"], place: int, count: int) -> None:
    """Nudge one of several sets of markers sideways. Their data stay as they are."""
    from matplotlib.transforms import ScaledTranslation

    inches = (place - (count - 1) / 2) * 3.2 / 72
    nudge = ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)
    for artist in artists:
        artist.set_transform(axes.transData + nudge)


def _save(figure: "Figure", path: Path) -> None:
    write_atomically(path, lambda file: figure.savefig(file, format=path.suffix[1:].lower()))
