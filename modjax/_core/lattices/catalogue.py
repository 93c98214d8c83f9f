"""The named lattices, in the coordinates of Conway and Sloane."""

import functools
import math
import re
from typing import NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray

LONGEST = 512
"""The largest n of Zn and Dn."""


class Cosets(NamedTuple):
    """A lattice that rounding decodes: Zn or Dn, perhaps together with its copy at (½, ..., ½)."""

    even_sum: bool
    halves: bool


class Family(NamedTuple):
    """A lattice whose points are whole numbers of a step along each axis."""

    rows: HostArray
    """The basis, in steps."""
    steps: HostArray
    period: int
    """This many steps along any axis make a lattice vector."""
    inverse: HostArray
    """`period` times the inverse of `rows`, which is whole."""
    cosets: Cosets | None


def checked_name(name: object) -> str:
    match = re.fullmatch(r"A2|E8|BW16|Leech|([ZD])([1-9][0-9]*)", str(name))
    if not match or (match[1] and not (3 if match[1] == "D" else 1) <= int(match[2]) <= LONGEST):
        raise ValueError(
            f"name must be Z1 to Z{LONGEST}, A2, D3 to D{LONGEST}, E8, BW16 or Leech, got {name!r}"
        )
    return match[0]


def dual_name(name: str) -> str:
    return name[:-1] if name.endswith("*") else f"{name}*"


@functools.cache
def family(name: str) -> Family:
    """A star after a name means the dual lattice."""
    if name.endswith("*"):
        rows, steps, period, inverse, cosets = family(dual_name(name))
        if cosets and name != "A2*":  # That one is A2 again, with other steps.
            cosets = Cosets(even_sum=cosets.halves, halves=cosets.even_sum)
        return Family(inverse.T, 1 / (period * steps), period, rows.T, cosets)
    if name == "A2":
        return _family(np.array([[2, 0], [1, 1]]), [0.5, math.sqrt(0.75)], 2, Cosets(False, True))
    if name == "E8":
        rows = 2 * (np.eye(8) - np.eye(8, k=-1))
        rows[0, 0], rows[7] = 4, 1
        return _family(rows, [0.5], 4, Cosets(True, True))
    if name == "BW16":
        return _family(_barnes_wall(), [math.sqrt(1 / 2)], 4, None)
    if name == "Leech":
        return _family(_leech(), [math.sqrt(1 / 8)], 8, None)
    n = int(name[1:])
    if name[0] == "Z":
        return _family(np.eye(n), [1.0], 1, Cosets(False, False))
    rows = np.eye(n, k=-1) - np.eye(n)
    rows[0, 1] = -1
    return _family(rows, [1.0], 2, Cosets(True, False))


def _family(rows: HostArray, steps: list[float], period: int, cosets: Cosets | None) -> Family:
    inverse = np.rint(period * np.linalg.inv(rows)).astype(int)
    return Family(rows.astype(int), np.broadcast_to(steps, len(rows)), period, inverse, cosets)


def _barnes_wall() -> HostArray:
    """Twice D16, plus the words of the Reed-Muller code of length 16."""
    rows = 2 * np.eye(16)
    rows[:, 0] += 2
    rows[11:15] = [np.roll(list(map(int, "1111010110010000")), shift) for shift in range(4)]
    rows[15] = 1
    return rows


def _leech() -> HostArray:
    """Four times D24, plus twice the words of the Golay code, plus one odd vector."""
    rows = 4 * np.eye(24)
    rows[:, 0] += 4
    octads = (0xFF0000, 0xF0F000, 0xCCCC00, 0xAAAA00, 0x999900, 0xA9C0C0)
    for octad in (*octads, 0x9CA0A0, 0xCA9090, 0x788888, 0x00CCCC, 0x00AAAA):
        word = octad >> np.arange(23, -1, -1) & 1
        rows[np.flatnonzero(word)[-1]] = 2 * word
    rows[23] = [-3] + [1] * 23
    return rows
