"""Short real or complex vectors, each of whose real numbers is an array over the batch.

Arithmetic on them is elementwise, so it vectorises along the batch, also where `vmap` adds one.
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics.complex_parts import joined, parts
from modjax._core.tuned.compiler_hints import larger, together

Entry = list[Array]
"""A number's `parts`."""
Vector = list[Entry]
"""Where two differ in length, the shorter goes on with zeros."""
_Tree = TypeVar("_Tree")


def as_vector(array: Array) -> Vector:
    """From shape (..., entries)."""
    pieces = parts(array)
    return [[part[..., n] for part in pieces] for n in range(array.shape[-1])]


def as_rows(matrix: Array) -> list[Vector]:
    """From shape (..., rows, entries)."""
    count, width = matrix.shape[-2:]
    entries = as_vector(matrix.reshape(*matrix.shape[:-2], count * width))
    return [entries[start : start + width] for start in range(0, count * width, width)]


def as_array(vector: Vector) -> Array:
    return joined([jnp.stack(part, -1) for part in zip(*vector, strict=True)])


def as_matrix(rows: list[Vector]) -> Array:
    flat = as_array([entry for row in rows for entry in row])
    return flat.reshape(*flat.shape[:-1], len(rows), len(rows[0]))


def stored(tree: _Tree) -> _Tree:
    """Compute these arrays once, in one loop."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, together(leaves))


def real_entry(value: Array, like: Entry) -> Entry:
    return [value, *map(jnp.zeros_like, like[1:])]


def conjugate(entry: Entry) -> Entry:
    return [entry[0], *map(lax.neg, entry[1:])]


def multiply(a: Entry, b: Entry) -> Entry:
    if len(a) == 1:
        return [lax.mul(a[0], part) for part in b]
    return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]


def total(entries: Iterable[Entry]) -> Entry:
    return [reduce(lax.add, terms) for terms in zip(*entries, strict=True)]


def inner(a: Vector, b: Vector) -> Entry:
    """Σ aₙ bₙ*."""
    return total(map(_times_conjugate, a, b))


def _times_conjugate(a: Entry, b: Entry) -> Entry:
    # XLA would store the result of `conjugate`, where several loops read it.
    if len(a) == 1:
        return multiply(a, b)
    return [a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]]


def energy(vector: Vector) -> Array:
    return reduce(lax.add, (lax.mul(part, part) for entry in vector for part in entry))


def peak(vector: Vector) -> Array:
    """The largest real or imaginary part, without derivatives."""
    return reduce(larger, (lax.abs(x) for entry in lax.stop_gradient(vector) for x in entry))


def scaled(vector: Vector, factor: Array) -> Vector:
    return [multiply([factor], entry) for entry in vector]


def less(vector: Vector, weights: Vector, others: Sequence[Vector]) -> Vector:
    """vector - Σ weight · other. None of the others is longer than it."""
    vector = list(vector)
    for weight, other in zip(weights, others, strict=True):
        for n, entry in enumerate(other):
            vector[n] = list(map(lax.sub, vector[n], multiply(weight, entry)))
    return vector


def pick(index: Array, options: Sequence[_Tree]) -> _Tree:
    """options[index], for each member of the batch."""
    chosen = options[0]
    for n, option in enumerate(options[1:], 1):
        chosen = jax.tree.map(partial(lax.select, index == n), option, chosen)
    return chosen
