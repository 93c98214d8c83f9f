"""Gauss and Legendre's rule on a batch of intervals."""

import functools

import numpy as np
from jax import Array

_rule = functools.cache(np.polynomial.legendre.leggauss)


def gauss_legendre(start: Array, width: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights along a new first axis."""
    nodes, weights = _rule(count)
    places, shares = (
        (x / 2).astype(width.dtype).reshape(count, *[1] * width.ndim) for x in (nodes + 1, weights)
    )
    return start[None] + width[None] * places, width[None] * shares
