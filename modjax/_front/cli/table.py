"""A sweep as text."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from modjax._runs.storage.file_formats import flat_columns

if TYPE_CHECKING:
    import xarray

_ROWS_AT_EACH_END = 100
_WORDS = ("rule", "method", "stop")


def format_probability(log_value: float, digits: int = 4) -> str:
    """Scientific notation from a natural logarithm, so that nothing underflows."""
    if math.isnan(log_value):
        return ""
    if log_value == -math.inf:
        return "0"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    mantissa, _, carry = f"{10**fraction:.{digits}e}".partition("e")
    return f"{mantissa}e{int(exponent) + int(carry):+03d}"


def format_table(result: "xarray.Dataset", saved: bool) -> str:
    """One row for each point and rule. A long table that was `saved` is shown only at its ends."""
    columns = flat_columns(result)
    total = len(columns["ratio"])
    hidden = max(0, total - 2 * _ROWS_AT_EACH_END) if saved else 0
    shown = (
        np.r_[:_ROWS_AT_EACH_END, total - _ROWS_AT_EACH_END : total] if hidden else np.arange(total)
    )
    values = zip(*(column[shown].tolist() for column in columns.values()), strict=True)
    rows = [_cells(dict(zip(columns, row, strict=True)), result.attrs) for row in values]

    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    header, rule = (
        {name: name for name in widths},
        {name: "-" * width for name, width in widths.items()},
    )
    lines = [_line(row, widths) for row in (header, rule, *rows)]
    if hidden:
        lines.insert(2 + _ROWS_AT_EACH_END, f"... {hidden:,} more rows are in the file ...")
    return "\n".join(lines + _footnotes(columns, result.attrs))


def _line(row: dict[str, str], widths: dict[str, int]) -> str:
    cells = (f"{row[name]:{'<' if name in _WORDS else '>'}{n}}" for name, n in widths.items())
    return "  ".join(cells).rstrip()


def _cells(row: dict[str, Any], settings: dict) -> dict[str, str]:
    cells = {
        name: f"{row[name]:.10g}"
        for name in (("order", "ratio") if "order" in row else ("ratio", "pi0"))
    }
    cells |= {"rule": row["rule"], "analytic": format_probability(row["log_analytic"])}
    if not settings["samples"]:
        return cells
    low, high = (format_probability(row[end], 3) for end in ("log_ci_low", "log_ci_high"))
    bounded = row["errors"] == 0 and high != "0"
    cells |= {
        "estimate": f"< {high}" if bounded else format_probability(row["log_estimate"]),
        "95% interval": f"{low} to {high}",
        "errors": f"{row['errors']:,.0f}",
        "samples": f"{row['samples']:,.0f}",
    }
    if settings["method"] != "plain":
        cells["method"] = row["method"]
    if settings.keys() & {"min_errors", "rel_width"}:
        cells["stop"] = row["stop"]
    return cells


def _footnotes(columns: dict[str, Any], settings: dict) -> list[str]:
    notes = []
    if not settings["samples"] and settings["method"] != "plain":
        notes.append("Nothing was simulated; --method needs --samples.")
    if (columns["method"] == "importance").any():
        notes.append(
            "With importance sampling, 'errors' counts the shifted samples, before weighting."
        )
    unseen = (columns["errors"] == 0) & (columns["method"] == "plain")
    if unseen.any():
        notes.append("'<' marks the upper bound of a point that saw no errors.")
        rare, learning = (
            unseen & (columns["log_analytic"] != -np.inf),
            columns["rule"] == "estimated",
        )
        if (rare & ~learning).any():
            notes.append("To measure such rare errors, use --method auto.")
        if (rare & learning).any():
            notes.append(
                "The estimated rule has no importance sampling, so it needs about 100/Pe samples."
            )
    return ["", *notes] if notes else []
