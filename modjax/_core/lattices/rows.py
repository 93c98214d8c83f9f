"""Batches of row vectors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from modjax._core.numerics.libraries import map_in_slices, matmul, namespace
from modjax._core.numerics.stand_ins import replaceable


def apply(vectors: Array, matrices: Any) -> Array:
    """vector @ matrix for each member of two batches that broadcast."""
    if matrices.ndim == 2:
        return matmul(vectors, matrices)
    return matmul(vectors[..., None, :], matrices)[..., 0, :]


@replaceable
def read_often(vectors: Array) -> Array:
    """The same vectors, which a decoder will read several times."""
    return vectors


def side_by_side(*rows: Array) -> Array:
    """Join the last axes of arrays whose other axes broadcast."""
    xp, batch = namespace(rows), np.broadcast_shapes(*(x.shape[:-1] for x in rows))
    return xp.concatenate([xp.broadcast_to(x, batch + x.shape[-1:]) for x in rows], -1)


@replaceable
def each_row(function: Callable[[Array], Array], array: Array, cost: int) -> Array:
    """Apply a function from (count, k) to (count, m) to rows of shape (..., k), in bounded memory.

    The function treats each row alone, and holds about `cost` terms for it at once.
    """
    batch = array.shape[:-1]
    results = map_in_slices(function, array.reshape(math.prod(batch), array.shape[-1]), cost)
    return results.reshape(*batch, results.shape[-1])
