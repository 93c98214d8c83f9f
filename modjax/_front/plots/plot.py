"""Drawing any result: choosing between curves and a map, and laying out the panels."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from modjax._front.plots import curves, maps
from modjax._front.plots.axis_roles import View
from modjax._front.plots.style import drawing
from modjax._runs.storage import file_formats
from modjax._runs.storage.migrations import up_to_date

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS_IN_A_ROW = 3


def plot(
    dataset: "xarray.Dataset | str | os.PathLike[str]",
    ax: "Axes | None" = None,
    *,
    ymin: float | None = None,
) -> "Axes":
    """Draw the result of `sweep` or `monte_carlo`, or any selection from it.

    It shows curves with their intervals on a log axis, or a map if two axes are dense.

    Args:
        dataset: The result, or the path of its `.nc` file.
        ax: The matplotlib axes to draw on. By default it makes a pyplot figure, with several
            panels where curves would hide each other.
        ymin: The least error rate to show.

    Returns:
        The axes, or the first panel. Its `figure` holds the whole picture.

    >>> mj.plot(mj.sweep(snr_db=range(5, 21), order=4, count="bits")).get_ylabel()
    'Bit error probability'
    """
    view = _view(dataset, ymin)
    if ax is not None:
        _drawer(view).draw([ax], view, own_figure=False)
        return ax
    from matplotlib import pyplot

    return _fill(pyplot.figure(layout="constrained"), view)


def save_plot(dataset: "xarray.Dataset", path: Path, ymin: float | None = None) -> None:
    with drawing(path) as figure:
        _fill(figure, _view(dataset, ymin))


def _view(dataset: "xarray.Dataset | str | os.PathLike[str]", ymin: float | None) -> View:
    if ymin is not None and not 0 < ymin < 1:
        raise ValueError(f"ymin must lie between 0 and 1, got {ymin:g}")
    if isinstance(dataset, str | os.PathLike):
        return View(file_formats.load(Path(dataset).expanduser()), ymin)
    try:
        if not hasattr(dataset, "data_vars"):
            raise ValueError("pass the whole dataset of a sweep or run, or a selection from it")
        return View(up_to_date(dataset), ymin)
    except ValueError as error:
        raise ValueError(f"cannot plot this {type(dataset).__name__}: {error}") from None


def _drawer(view: View) -> "curves.Drawer":
    return maps if len(view.dense_axes) >= 2 else curves


def _fill(figure: "Figure", view: View) -> "Axes":
    count = _drawer(view).panels(view)
    columns = 2 if count == 4 else min(count, _PANELS_IN_A_ROW)
    rows = -(-count // columns)
    figure.set_size_inches((7.4, 4.6) if count == 1 else (0.9 + 3.6 * columns, 0.9 + 3.4 * rows))
    panels = [figure.add_subplot(rows, columns, 1)]
    panels += [
        figure.add_subplot(rows, columns, n + 1, sharex=panels[0], sharey=panels[0])
        for n in range(1, count)
    ]
    _drawer(view).draw(panels, view, own_figure=True)
    for panel in [panel for n, panel in enumerate(panels) if n % columns]:
        panel.set_ylabel("")
        panel.tick_params(which="both", labelleft=False)
    return panels[0]
