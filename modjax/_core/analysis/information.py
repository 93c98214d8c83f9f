"""Information rates."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.link.batches import flattened
from modjax._core.link.link import Link, checked, is_valid
from modjax._core.numerics import checks
from modjax._core.numerics.logspace import weighted_sum
from modjax._core.numerics.slicing import map_in_slices
from modjax._core.wrapped import density_series
from modjax._core.wrapped.circle import offset

_NODES = 192
_REACH = 8.5
"""In σ. Less than 1e-16 of the noise lies beyond."""


def mutual_information(link: Link) -> Array:
    """The information that y carries about the symbol, in bits.

    I = Σᵢ πᵢ E[log2 f(w) / Σⱼ πⱼ f(w + hᵢ - hⱼ)]

    Args:
        link: The link.

    Returns:
        An array of the batch shape.

    >>> gkp = mj.binary(delta=2 * np.sqrt(np.pi), sigma=0.6065295)
    >>> print(f"{mj.mutual_information(gkp):.5f}")
    0.50000
    """
    return _mutual_information(checked(link))


def capacity(link: Link) -> Array:
    """The capacity of the link's channel in bits, which a uniform input on the circle attains.

    C = log2 Δ - h(w mod Δ)

    Args:
        link: The link. Only its Δ and σ matter.

    Returns:
        An array of the batch shape.

    >>> print(f"{mj.capacity(mj.binary(delta=np.sqrt(1200), sigma=1.0)):.4f}")  # 20 dB
    3.0673
    """
    return _capacity(checked(link))


def noise_quadrature(delta: Array, sigma: Array) -> tuple[Array, Array]:
    """Nodes and weights for an average over the wrapped noise of one link.

    The midpoint rule converges geometrically here, because the integrand is either periodic or has
    died away at both ends.
    """
    span = jnp.where(delta < 2 * _REACH * sigma, delta, 2 * _REACH * sigma)
    nodes = span * ((np.arange(_NODES) + 0.5) / _NODES - 0.5).astype(delta.dtype)
    return nodes, jax.nn.softmax(density_series.log_relative_density(nodes, delta, sigma))


def log_likelihoods_around(link: Link, sent: Array, noise: Array) -> tuple[Array, Array]:
    """For y = sent + noise on one link: the log likelihood of the sent symbol, and of all symbols.

    The shapes are (sent, noise) and (sent, noise, M), and the two share an arbitrary offset.
    """
    spacings = offset(sent[:, None], link.symbols[None], link.delta)
    spacings = jnp.concatenate([jnp.zeros_like(spacings[:, :1]), spacings], 1)
    offsets = offset(spacings[:, None], -noise[None, :, None], link.delta)
    logs = density_series.log_likelihoods(offsets, link.delta, link.sigma)
    return logs[..., 0], logs[..., 1:]


def _nats_of_one(link: Link) -> Array:
    noise, weights = noise_quadrature(link.delta, link.sigma)
    priors = link.priors / link.priors.sum()

    def divergences(sent: Array) -> Array:
        own, everyone = log_likelihoods_around(link, sent, noise)
        return ((own - weighted_sum(everyone, priors, -1).log()) * weights[None]).sum(-1)

    return (priors * map_in_slices(divergences, link.symbols, _NODES * link.order)).sum()


def _capacity_nats_of_one(link: Link) -> Array:
    noise, weights = noise_quadrature(link.delta, link.sigma)
    return (weights * density_series.log_relative_density(noise, link.delta, link.sigma)).sum()


def _in_bits(link: Link, nats: Array) -> Array:
    nats -= lax.stop_gradient(jnp.minimum(nats, 0.0))  # A useless channel may round below zero.
    return checks.nan_unless(is_valid(link), nats.reshape(link.shape) / math.log(2))


@jax.jit
def _mutual_information(link: Link) -> Array:
    return _in_bits(
        link, map_in_slices(jax.vmap(_nats_of_one), flattened(link), _NODES * link.order**2)
    )


@jax.jit
def _capacity(link: Link) -> Array:
    return _in_bits(link, map_in_slices(jax.vmap(_capacity_nats_of_one), flattened(link), _NODES))
