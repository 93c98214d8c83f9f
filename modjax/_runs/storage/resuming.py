"""From a saved result back to the run that wrote it, or to a larger run that holds it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from modjax._core.numerics.types import HostArray, HostCounts
from modjax._runs.statistics.tally import UNCHECKED
from modjax._runs.storage import datasets
from modjax._runs.storage.datasets import STATE, SWEEP, Contents, Layout

if TYPE_CHECKING:
    import xarray


_STRICTEST = {"min_errors": math.inf, "rel_width": 0}
"""A stop rule that is not set never stops a point."""


def restore(saved: "xarray.Dataset", layout: Layout, contents: Contents) -> None:
    """Put each saved point in its place in `contents`, provided that the run may go on from it."""
    _require_same_run(saved, layout)
    _require_stricter_stops(saved, layout)
    rows = _rows(saved, layout)
    old, fields = _read(saved, layout, len(rows))
    for name in fields:
        getattr(contents.tally, name)[rows] = getattr(old.tally, name)
    contents.known[rows], contents.causes[rows] = old.known, old.causes
    if layout.kind == SWEEP and old.tally.samples.any():
        is_new = np.ones(len(contents.streams), bool)
        is_new[rows] = False
        contents.streams[rows] = old.streams
        contents.streams[is_new] = old.streams.max() + 1 + np.arange(is_new.sum())


def _read(saved: "xarray.Dataset", layout: Layout, points: int) -> tuple[Contents, list[str]]:
    """The saved contents, and the fields of their tally that the file holds."""
    old = Contents.empty(layout.kind, points, len([*layout.axes.values()][-1]))

    def values(name: str) -> HostArray:
        if name not in saved or saved[name].dims != tuple(layout.axes):
            raise ValueError(f"it has no variable {name!r} over {', '.join(layout.axes)}")
        return saved[name].values.reshape(old.known.shape)

    with np.errstate(invalid="ignore"):  # Damage is reported below.
        if layout.kind == SWEEP:
            old.known[:], variables = values("log_analytic"), {"samples": "samples"}
            if saved.attrs["samples"]:
                variables |= {name: f"state_{name}" for name in STATE}
                old.streams[:] = values("state_stream")[:, 0]
        else:
            old.known[:], old.causes[:] = values("state_fingerprint"), values("invalid_cause")[:, 0]
            variables = {"samples": "trials", "sums": "failed_trials", "invalid": "invalid_trials"}
            variables |= {name: f"state_{name}" for name in ("squares", "outcomes")}
        variables["errors"] = "errors"
        for field, name in variables.items():
            found = values(name)
            getattr(old.tally, field)[:] = (
                np.nan_to_num(found) if name in datasets.COUNTS else found
            )
    if "invalid" in variables:
        old.tally.invalid[np.isnan(values("invalid_trials")) & (old.tally.samples > 0)] = UNCHECKED
    if datasets.checksum(layout.kind, old) != saved.attrs.get("checksum"):
        raise ValueError("its values do not match its checksum, so it is damaged or was edited")
    return old, list(variables)


def _rows(saved: "xarray.Dataset", layout: Layout) -> HostCounts:
    """The place of each saved point in the run's grid."""
    rows: Any = np.zeros((), np.int64)
    for name, wanted in list(layout.axes.items())[:-1]:
        found = np.ravel(saved[name].values).tolist()
        places = {value: place for place, value in enumerate(wanted.tolist())}
        if dropped := [value for value in found if value not in places]:
            raise ValueError(
                f"it has {name} {brief(dropped)}, which this run would drop"
                f"{_near_miss(dropped[0], wanted)}; a grid may grow, but must keep its values"
            )
        rows = rows[..., None] * len(wanted) + [places[value] for value in found]
    return rows.ravel()


def _near_miss(dropped: Any, wanted: HostArray) -> str:
    if isinstance(dropped, float) and wanted.dtype.kind == "f":
        for value in wanted[np.isclose(wanted, dropped, rtol=1e-6, atol=0)].tolist():
            return f" ({value} differs in its last digits)"
    return ""


def with_additions(
    result: "xarray.Dataset", saved: "xarray.Dataset", layout: Layout
) -> "xarray.Dataset":
    """The result, with whatever a user had added to the saved one. That is NaN at new points."""
    own = saved.drop_vars(
        [x for x in saved.variables if x in result.variables and x not in layout.axes]
    )
    changed = {
        x: axis for x, axis in layout.axes.items() if axis.tolist() != saved[x].values.tolist()
    }
    own = own.reindex(changed).drop_encoding() if changed else own
    added = {name: x for name, x in own.variables.items() if name not in result.variables}
    result = result.assign(added).set_coords([name for name in added if name in saved.coords])
    for name, variable in result.variables.items():
        if name in saved.variables:
            variable.attrs |= saved.variables[name].attrs
    notes = {name: value for name, value in saved.attrs.items() if name not in layout.settings}
    result.attrs, result.encoding = notes | result.attrs, saved.encoding
    return result


def _require_same_run(saved: "xarray.Dataset", layout: Layout) -> None:
    if saved.attrs["format"] != layout.kind:
        raise ValueError(f"it holds a result of {saved.attrs['format']}, not of {layout.kind}")
    if (axes := datasets.axes_of(saved)) != list(layout.axes):
        raise ValueError(f"it is over {', '.join(axes)}, not {', '.join(layout.axes)}")
    fixed = [
        name for name in layout.settings if name not in (layout.cap, *_STRICTEST, "stop_below")
    ]
    pairs: dict[str, Any] = {axes[-1]: (saved[axes[-1]].values, layout.axes[axes[-1]])}
    pairs |= {name: (saved.attrs.get(name), layout.settings[name]) for name in fixed}
    for name, (found, wanted) in pairs.items():
        if np.ravel(found).tolist() != np.ravel(wanted).tolist():
            raise ValueError(f"it has {_difference(name, found, wanted)}")


def _require_stricter_stops(saved: "xarray.Dataset", layout: Layout) -> None:
    """A looser rule would have stopped a point sooner, and counts cannot be taken back."""
    if (found := saved.attrs[layout.cap]) > (wanted := layout.settings[layout.cap]):
        raise ValueError(f"it has {layout.cap} {found}, which may grow but not shrink to {wanted}")
    for name, strictest in _STRICTEST.items():
        found, wanted = saved.attrs.get(name), layout.settings[name]
        if wanted is None or not saved.attrs[layout.cap]:
            continue
        if found is None or not min(found, strictest) <= wanted <= max(found, strictest):
            raise ValueError(
                f"it has {_difference(name, found, wanted)}; a stop rule may only become stricter "
                "or be left out, since a new or looser one would have ended its points sooner"
            )


def _difference(name: str, found: Any, wanted: Any) -> str:
    if found is None:
        return f"no {name}, where this run has {brief(wanted)}"
    if brief(found) == brief(wanted):  # They differ further on.
        at = np.argmax(np.ravel(found) != np.ravel(wanted))
        return f"{name} {np.ravel(found)[at]} at index {at}, not {np.ravel(wanted)[at]}"
    return f"{name} {brief(found)}, not {brief(wanted)}"


def brief(values: Any) -> str:
    flat = np.ravel(values)
    more = f",… ({len(flat)} values)" if len(flat) > 5 else ""
    return ",".join(map(str, flat[:5].tolist())) + more
