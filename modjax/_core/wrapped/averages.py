"""Averages over the wrapped noise."""

import numpy as np
from jax import Array

from modjax._core.numerics.libraries import with_rank
from modjax._core.numerics.logspace import softmax
from modjax._core.wrapped import density

NODES = 192


def noise_quadrature(delta: Array, sigma: Array, count: int = NODES) -> tuple[Array, Array]:
    """Nodes and weights for an average over the noise, along a new last axis.

    The midpoint rule converges geometrically here, because the integrand is either periodic or has
    died away at both ends.
    """
    delta, sigma = delta[..., None], sigma[..., None]
    places = ((2 * np.arange(count) + 1) / count - 1).astype(delta.dtype)
    nodes = density.noise_reach(delta, sigma) * with_rank(places, delta.ndim)
    return nodes, softmax(density.log_relative_density(nodes, delta, sigma))


def fisher_information(delta: Array, sigma: Array) -> Array:
    """E[score²]."""
    noise, weights = noise_quadrature(delta, sigma)
    return (weights * density.score(noise, delta[..., None], sigma[..., None]) ** 2).sum(-1)
