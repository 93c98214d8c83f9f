"""The axes of `modjax run --over`, whose values may be numbers, booleans or names."""

import re

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._front.cli.ranges import (
    BRACKETS,
    UNSIGNED,
    as_typed,
    is_number,
    items_of,
    parse_names,
    parse_values,
    parse_words,
)
from modjax._runs.studies.trial_axes import complex_axis_refusal

_INFINITE = r"[-+]?inf(inity)?"


def parse_axes(text: str, earlier: dict[str, HostArray]) -> dict[str, HostArray]:
    """Such as "snr_db=10:20 taps=2,4 code=short,long". Numbers typed as integers stay integers."""
    before, *pieces = re.split(r"(\w+)\s*=", as_typed(text))
    if before.strip() or not pieces:
        raise ValueError(f"{text!r} is not an axis; write NAME=LIST, such as snr_db=10:20")
    axes = dict(earlier)
    for name, listing in zip(pieces[::2], pieces[1::2], strict=True):
        if name in axes:
            raise ValueError(f"{name} is given twice")
        axes[name] = _parse_axis(name, listing)
    return axes


def mistyped_number(axes: dict[str, HostArray]) -> str | None:
    """A message on the first name that starts as a number does. It may be meant, as 16qam is."""
    for name, axis in axes.items():
        for word in axis.tolist() if axis.dtype.kind == "U" else ():
            if re.match(r"[-+]?\.?\d", word):
                return f"--over {name}: {word!r} is not a number, so it was passed as text"
    return None


def _parse_axis(name: str, listing: str) -> HostArray:
    words, items = parse_words(listing), items_of(listing)
    if any(re.fullmatch(r"[-+\d.e]*\d\.?[ij]", item) for item in items):
        raise ValueError(complex_axis_refusal(name))
    if set(words) <= {"true", "false"}:
        return np.array(words) == "true"
    parts = [part.strip(BRACKETS) for word in words for part in re.split("[:;]", word)]
    if not (any(map(is_number, parts)) or all(re.fullmatch(_INFINITE, x) for x in items)):
        if name.lower().endswith("db") and re.fullmatch(rf"[-+]?{UNSIGNED}db", items[0]):
            typed = parse_names(listing)[0]
            raise ValueError(f"{typed!r} is not a number; write {name}={typed[:-2]}, with no unit")
        return np.array(parse_names(listing))
    if all(re.fullmatch(r"[-+]?\d+", item) for item in items):
        return np.array([int(item) for item in items])
    if any(re.fullmatch(_INFINITE, item) for item in items):
        return np.concatenate(
            [[float(x)] if re.fullmatch(_INFINITE, x) else parse_values(x) for x in items]
        )
    return parse_values(listing).astype(float if re.search("[.eE]", listing) else int)
