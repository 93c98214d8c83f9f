"""A minimum or a sum over all the cosets of a named lattice, without listing them.

A lattice of period q is a code over the integers modulo q. Take a run of its coordinates. Two
patterns on that run are in one *state* if the same patterns elsewhere complete them to codewords.
A table holds a value for each state of each run, and a *merge* joins neighbouring runs, until one
run and one state are left. The 2³⁶ codewords of the Leech lattice take about 10⁴ terms.

Reference: Forney, "Coset codes II: binary lattices and related codes".
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from modjax._core.lattices.catalogue import family
from modjax._core.lattices.rounding import nearest_integer
from modjax._core.numerics.libraries import namespace, pick
from modjax._core.numerics.logspace import weighted_sum
from modjax._core.numerics.stand_ins import replaceable
from modjax._core.numerics.types import HostArray


class Merge(NamedTuple):
    left: HostArray
    right: HostArray
    """For each term of each new state, its two entries in the old table. Shape (terms, states)."""
    kept: int
    """The old entries from here on are those of an odd run at the end, which waits for its turn."""


class Trellis(NamedTuple):
    order: HostArray
    """The coordinates, in an order that needs few states."""
    merges: list[Merge]
    terms: int
    """The most that one merge has."""


@functools.cache
def trellis(name: str) -> Trellis:
    rows, _, period, inverse, _ = family(name)
    order = np.arange(len(rows))
    if name.startswith("BW16"):  # From the cyclic order of the Reed-Muller code to the binary one.
        order = np.lexsort(family("BW16").rows[11:15])
    rows, checks = rows[:, order], inverse[order]

    def states(run: list[int]) -> HostArray:
        """The syndromes of the codewords' patterns on a run, each of which stands for a state."""
        found = np.zeros((1, len(rows)), np.uint8)
        for pattern in rows[:, run][rows[:, run].any(1)]:
            syndrome = (pattern @ checks[run] % period).astype(np.uint8)
            while not np.isin(_keys(more := (found + syndrome) % period), _keys(found)).all():
                found = np.concatenate([found, more[~np.isin(_keys(more), _keys(found))]])
        return found[np.argsort(_keys(found))]

    runs, merges = [[n] for n in range(len(rows))], []
    tables = [(np.outer(range(period), check) % period).astype(np.uint8) for check in checks]
    while len(runs) > 1:
        starts, pairs = np.cumsum([0, *map(len, tables)]), len(runs) // 2
        left, right = [], []
        for n in range(pairs):
            runs[n] = runs[2 * n] + runs[2 * n + 1]
            sums = _keys((tables[2 * n][:, None] + tables[2 * n + 1]) % period)
            tables[n] = states(runs[n])
            first, second = np.nonzero(np.isin(sums, _keys(tables[n])))
            by_state = np.argsort(sums[first, second], stable=True).reshape(len(tables[n]), -1).T
            left.append(starts[2 * n] + first[by_state])
            right.append(starts[2 * n + 1] + second[by_state])
        entries = (np.hstack(side).astype(np.int32) for side in (left, right))
        merges.append(Merge(next(entries), next(entries), int(starts[2 * pairs])))
        del runs[pairs : 2 * pairs], tables[pairs : 2 * pairs]
    terms = max((merge.left.size for merge in merges), default=1)
    return Trellis(order.astype(np.int32), merges, terms)


def _keys(syndromes: HostArray) -> HostArray:
    """Each row as one item, which NumPy can sort and search."""
    return np.ascontiguousarray(syndromes).view(f"S{syndromes.shape[-1]}")[..., 0]


def offsets(x: Array, period: int) -> Array:
    """From x of shape (n, points) to the nearest number of each class: (n, period, points)."""
    gaps = x[:, None] - np.arange(period, dtype=x.dtype)[None, :, None]
    return gaps - period * nearest_integer(gaps / period)


def _with_rest(merged: Array, waiting: Array) -> Array:
    return namespace(merged).concatenate([merged, waiting]) if len(waiting) else merged


def log_sum(name: str, logs: Array) -> Array:
    """ln Σ over the codewords of Π exp(logs), from logs of shape (n, period, points)."""
    xp, (order, merges, _) = namespace(logs), trellis(name)
    table = logs[order].reshape(logs.shape[0] * logs.shape[1], -1)
    for left, right, kept in merges:
        sums = weighted_sum(table[left] + table[right], xp.ones((1, 1, 1), logs.dtype), 0)
        table = _with_rest(sums.log(), table[kept:])
    return table[0]


@replaceable
def least(table: Array, merge: Merge) -> tuple[Array, Array]:
    """The least term of each new state, and which term that is."""
    terms = table[merge.left] + table[merge.right]
    return terms.min(0), terms.argmin(0).astype(np.int32)


def closest(name: str, x: Array) -> Array:
    """The nearest points to x of shape (points, n). Both are in the steps of the named lattice."""
    xp, period, (order, merges, _) = namespace(x), family(name).period, trellis(name)
    x = x.T[order]
    gaps, smallest = offsets(x, period), (x - nearest_integer(x))[:, None]
    # What each class adds to the least squared distance. Unlike a square, it is exact for short x.
    table, choices = ((gaps - smallest) * (gaps + smallest)).reshape(len(x) * period, -1), []
    for merge in merges:
        values, choice = least(table, merge)
        table = _with_rest(values, table[merge.kept :])
        choices.append(choice)

    entries = xp.zeros((1, x.shape[1]), np.int32)  # The best codeword's entry in each run.
    for depth, (left, right, kept) in reversed(list(enumerate(merges))):
        pairs = -(-len(x) // 2**depth) // 2
        merged, waiting = entries[:pairs], entries[pairs:] - left.shape[1] + kept
        term = pick(choices[depth], merged, 0) * left.shape[1] + merged
        parts = xp.stack([xp.asarray(side.ravel())[term] for side in (left, right)], 1)
        entries = xp.concatenate([parts.reshape(2 * pairs, -1), waiting])
    classes = (entries % period).astype(x.dtype)
    return (classes + period * nearest_integer((x - classes) / period))[np.argsort(order)].T
