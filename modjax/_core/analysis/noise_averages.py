"""Averages over the wrapped noise of one real link."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.link.link import Link
from modjax._core.wrapped import density
from modjax._core.wrapped.circle import offset

NODES = 192


def noise_quadrature(delta: Array, sigma: Array, count: int = NODES) -> tuple[Array, Array]:
    """Nodes and weights for an average over the wrapped noise of one link.

    The midpoint rule converges geometrically here, because the integrand is either periodic or has
    died away at both ends.
    """
    places = ((2 * np.arange(count) + 1) / count - 1).astype(delta.dtype)
    nodes = density.noise_reach(delta, sigma) * places
    return nodes, jax.nn.softmax(density.log_relative_density(nodes, delta, sigma))


def log_likelihoods_around(link: Link, sent: Array, noise: Array) -> tuple[Array, Array]:
    """For y = sent + noise on one link: the log likelihood of the sent symbol, and of all symbols.

    The shapes are (sent, noise) and (sent, noise, M), and the two share an arbitrary offset.
    """
    spacings = offset(sent[:, None], link.symbols[None], link.delta)
    spacings = jnp.concatenate([jnp.zeros_like(spacings[:, :1]), spacings], 1)
    offsets = offset(spacings[:, None], -noise[None, :, None], link.delta)
    logs = density.log_densities(offsets, link.delta, link.sigma)
    return logs[..., 0], logs[..., 1:]
