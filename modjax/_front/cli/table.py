"""A result as text."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.storage import datasets

if TYPE_CHECKING:
    import xarray

_ROWS_AT_EACH_END = 100
_MOST_CAUSES = 3


def format_probability(log_value: float, digits: int = 4) -> str:
    """Scientific notation from a natural logarithm, so that nothing underflows."""
    if math.isnan(log_value):
        return ""
    if log_value == -math.inf:
        return "0"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    mantissa, _, carry = f"{10**fraction:.{digits}e}".partition("e")
    return f"{mantissa}e{int(exponent) + int(carry):+03d}"


def format_table(result: "xarray.Dataset", saved: bool, devices: str) -> str:
    """One row for each entry. A long table that was `saved` is shown only at its ends."""
    columns = datasets.flat_columns(result)
    total = len(columns["estimate"])
    # Like the other columns, it appears only where it says something.
    if "invalid_trials" in columns and not (columns["invalid_trials"] > 0).any():
        del columns["invalid_trials"]
    hidden = max(0, total - 2 * _ROWS_AT_EACH_END) if saved else 0
    shown = (
        np.r_[:_ROWS_AT_EACH_END, total - _ROWS_AT_EACH_END : total] if hidden else np.arange(total)
    )
    values = zip(*(column[shown].tolist() for column in columns.values()), strict=True)
    rows = [_cells(dict(zip(columns, row, strict=True)), result) for row in values]

    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    words = {name for name, column in columns.items() if column.dtype.kind in "OU"}
    heading = [{name: name for name in widths}, {name: "-" * n for name, n in widths.items()}]
    lines = [
        "  ".join(f"{row[x]:{'<' if x in words else '>'}{n}}" for x, n in widths.items()).rstrip()
        for row in heading + rows
    ]
    if hidden:
        lines.insert(2 + _ROWS_AT_EACH_END, f"... {hidden:,} more rows are in the file ...")
    is_sweep = result.attrs["format"] == datasets.SWEEP
    notes = _sweep_notes(columns, result.attrs) if is_sweep else _trial_notes(columns)
    if "stop_below" in result.attrs:
        notes += _stop_below_notes(columns, result.attrs["stop_below"])
    return "\n".join([*lines, "", *notes, f"Ran on {devices}.", *_warnings(columns, result)])


def _axis_cells(row: dict[str, Any], names: list[str]) -> dict[str, str]:
    return {x: f"{row[x]:.10g}" if isinstance(row[x], float) else str(row[x]) for x in names}


def _cells(row: dict[str, Any], result: "xarray.Dataset") -> dict[str, str]:
    settings, is_sweep = result.attrs, result.attrs["format"] == datasets.SWEEP
    cells = _axis_cells(row, datasets.axes_of(result))
    if is_sweep:
        cells["analytic"] = format_probability(row["log_analytic"])
        if not settings["samples"]:
            return cells
    low, high = (format_probability(row[end], 3) for end in ("log_ci_low", "log_ci_high"))
    bounded = row["errors"] == 0 and high != "0"
    cells["estimate"] = f"< {high}" if bounded else format_probability(row["log_estimate"])
    cells["95% interval"] = f"{low} to {high}" if high else ""
    counts = ("errors", "samples", "failed_trials", "trials")[: 2 if is_sweep else 4]
    cells |= {name: _count(row[name]) for name in counts}
    if "invalid_trials" in row:
        cells["invalid_trials"] = _count(row["invalid_trials"])
        cells["estimate"] = "! " * (row["invalid_trials"] > 0) + cells["estimate"]
    if is_sweep and settings["method"] != "plain":
        cells["method"] = row["method"]
    if settings.keys() & {"min_errors", "rel_width", "stop_below"}:
        cells["stop"] = row["stop"]
    return cells


def _count(value: float) -> str:
    return "" if math.isnan(value) else f"{value:,.0f}"


def _warnings(columns: dict[str, HostArray], result: "xarray.Dataset") -> list[str]:
    """Why some rates cannot be trusted, also those of rows that are not shown."""
    lines = [f"Warning: {text}" for text in [result.attrs.get("trial_warning")] if text]
    if "invalid_trials" not in columns:
        return lines
    lines.append(
        "Warning: do not trust the rates marked '!'. "
        "Some of their trials gave a modjax function invalid input:"
    )
    axes = datasets.axes_of(result)[:-1]
    flagged = np.flatnonzero(columns["invalid_trials"] > 0)
    _, firsts = np.unique(columns["invalid_cause"][flagged].astype(str), return_index=True)
    for n in flagged[np.sort(firsts)][:_MOST_CAUSES]:
        point = _axis_cells({name: columns[name].item(n) for name in axes}, axes)
        where = ", ".join(f"{name}={value}" for name, value in point.items())
        lines.append(f"  {f'at {where}, ' if where else ''}{columns['invalid_cause'][n]}")
    if len(firsts) > _MOST_CAUSES:
        lines.append(
            f"  and {len(firsts) - _MOST_CAUSES:,} more, which --out saves as invalid_cause"
        )
    return lines


_BOUND_NOTE = "'<' marks the upper bound of a point that saw no errors."


def _trial_notes(columns: dict[str, HostArray]) -> list[str]:
    return [_BOUND_NOTE] if (columns["errors"] == 0).any() else []


def _stop_below_notes(columns: dict[str, HostArray], rate: float) -> list[str]:
    notes, skipped = [], columns["stop"] == "skipped"
    if skipped.any():
        notes.append("A 'skipped' point comes after its curve fell below --stop-below.")
    if "analytic" in columns and (columns["analytic"][skipped] > rate).any():
        notes.append("Some skipped points are above that rate; list the noisiest point first.")
    if (columns["ci_high"][columns["errors"] == 0] >= rate).any():
        notes.append(f"To end a curve, a point with no errors needs about {4 / rate:.0e} draws.")
    return notes


def _sweep_notes(columns: dict[str, HostArray], settings: dict[Any, Any]) -> list[str]:
    notes = ["These are symbol error rates."]
    if settings["count"] == "bits":
        counts = "; 'errors' counts bits, and 'samples' symbols" if settings["samples"] else ""
        notes = [f"These are bit error rates{counts}."]
    any_complex = settings.get("form") == "complex"
    if any_complex:
        notes.append("Of complex links, only QAM has analytic values and importance sampling.")
    if not settings["samples"] and settings["method"] != "plain":
        notes.append("Nothing was simulated; --method needs --samples.")
    if (columns["method"] == "importance").any():
        notes.append(
            "With importance sampling, 'errors' counts the shifted samples, before weighting."
        )
    unseen = (columns["errors"] == 0) & (columns["method"] == "plain")
    if unseen.any():
        notes.append(_BOUND_NOTE)
        rare, learning = (
            unseen & (columns["log_analytic"] != -np.inf),
            columns["rule"] == "estimated",
        )
        if (rare & ~learning).any() and not any_complex:
            notes.append("To measure such rare errors, use --method auto.")
        if (rare & learning).any():
            notes.append(
                "The estimated rule has no importance sampling, so it needs about 100/Pe samples."
            )
    return notes
