"""Bringing a result of any released `format_version` to the current one."""

from typing import TYPE_CHECKING

import numpy as np

from modjax._runs.storage import datasets

if TYPE_CHECKING:
    import xarray


def up_to_date(result: "xarray.Dataset") -> "xarray.Dataset":
    """The result in the current layout, or an error that says why it is none."""
    kind, version = str(result.attrs.get("format")), result.attrs.get("format_version")
    if kind not in datasets.COLUMNS or not isinstance(version, int | np.integer):
        raise ValueError("it is not the result of a modjax sweep or run")
    if version > datasets.FORMAT_VERSION:
        raise ValueError(
            f"its format_version is {version}, and this modjax reads up to "
            f"{datasets.FORMAT_VERSION}; upgrade modjax"
        )
    if version == 1:
        result = _from_version_1(result)

    settings = ("samples", "block", "count") if kind == datasets.SWEEP else ("trials",)
    missing = [name for name in ("axes", *settings) if name not in result.attrs] or [
        name
        for name in (*datasets.axes_of(result), *datasets.COLUMNS[kind])
        if name not in result.variables
    ]
    if missing:
        raise ValueError(f"it is damaged, and has no {missing[0]!r}")
    return result


def _from_version_1(result: "xarray.Dataset") -> "xarray.Dataset":
    """Version 1 counted symbols, on one of two grids."""
    axes = "order ratio rule" if "order" in result.coords else "ratio pi0 rule"
    ours = {"format_version": 2, "axes": axes, "count": "symbols"}
    # A user may have taken one of the new names for a note of their own.
    displaced = {
        f"user_{name}": result.attrs[name] for name in ("axes", "count") & result.attrs.keys()
    }
    return result.assign_attrs(displaced | ours)
