"""Numbers, lists and ranges as people type them."""

import math
import re
from decimal import Decimal
from fractions import Fraction

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.studies.settings import MAX_POINTS


def parse_number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number")
    return value


def parse_count(text: str) -> int:
    """A whole number, such as 1000000, 1_000_000 or 1e6."""
    # The float is only a check: it would round a large seed.
    if parse_number(text) % 1 or (exact := Decimal(text.strip())) != exact.to_integral_value():
        raise ValueError(f"{text!r} is not a whole number")
    return int(exact)


def parse_words(text: str) -> list[str]:
    words = text.lower().replace(",", " ").split()
    if not words:
        raise ValueError(f"{text!r} holds no value")
    return words


def parse_values(text: str) -> HostArray:
    """Numbers and ranges (start:step:stop or start:stop), separated by commas or spaces."""
    pieces, room = [], MAX_POINTS
    for item in _items(text):
        pieces.append(_parse_item(item, room))
        room -= len(pieces[-1])
    return np.concatenate(pieces)


def _items(text: str) -> list[str]:
    return parse_words(re.sub(r"\s*:\s*", ":", text))


def _parse_item(item: str, room: int) -> HostArray:
    parts = item.split(":")
    if len(parts) > 3 or not all(parts):
        raise ValueError(f"{item!r} is not a range; write start:step:stop")
    if len(parts) == 1:
        return np.array([parse_number(item)])
    # Decimal arithmetic, so that 0.1:0.1:0.3 ends at 0.3 itself.
    start, *middle, stop = (Fraction(repr(parse_number(part))) for part in parts)
    step = middle[0] if middle else Fraction(1)
    if step == 0:
        raise ValueError(f"{item!r} has a step of 0")
    count = math.floor((stop - start) / step) + 1
    if count < 1:
        raise ValueError(
            f"{item!r} is empty, as its step leads away from its stop; a range is start:step:stop"
        )
    if count > room:
        raise ValueError(f"{item!r} gives more than the limit of {MAX_POINTS:,} points")

    scale = math.lcm(start.denominator, step.denominator)
    if (abs(start) + abs(step) + abs(stop) + 1) * scale < 2**52:
        return (int(start * scale) + int(step * scale) * np.arange(count)) / scale
    along = np.linspace(0, 1, count)
    return float(start) * (1 - along) + float(start + (count - 1) * step) * along


def misordered(text: str) -> list[str]:
    """A note on each range of valid `text` that looks like Python's start:stop:step."""
    notes = []
    for item in _items(text):
        if item.count(":") == 2:
            start, step, stop = item.split(":")
            if len(_parse_item(item, MAX_POINTS)) == 1 and 0 < float(stop) < float(step) - float(
                start
            ):
                notes.append(
                    f"{item} is one point, as ranges are start:step:stop; "
                    f"did you mean {start}:{stop}:{step}?"
                )
    return notes
