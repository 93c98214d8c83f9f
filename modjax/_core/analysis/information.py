"""Information rates."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.analysis import torus_information
from modjax._core.analysis.noise_averages import NODES, log_likelihoods_around, noise_quadrature
from modjax._core.link.batches import flattened, real_parts, rescaled
from modjax._core.link.labels import (
    axis_labels,
    checked_labels,
    first_column,
    is_permutation,
    label_bits,
)
from modjax._core.link.link import Link, checked, is_marked_square, is_planar, is_valid
from modjax._core.link.mismatch import checked_pair, flat_pair, is_valid_pair
from modjax._core.link.products import by_form
from modjax._core.numerics import checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.libraries import map_in_slices
from modjax._core.numerics.logspace import safe_log, weighted_sum
from modjax._core.numerics.types import ArrayLike
from modjax._core.wrapped import density
from modjax._core.wrapped.circle import offset

_MISMATCHED_NODES = 768
"""A receiver that underrates σ has sharper LLRs than the noise alone calls for."""


def mutual_information(link: Link) -> Array:
    """The information that y carries about the symbol, in bits for each real or complex sample.

    I = Σᵢ πᵢ E[log2 f(w) / Σⱼ πⱼ f(w + hᵢ - hⱼ)]

    Args:
        link: The link.

    Returns:
        An array of the batch shape.

    >>> gkp = mj.binary(delta=2 * np.sqrt(np.pi), sigma=0.6065295)
    >>> print(f"{mj.mutual_information(gkp):.5f}")
    0.50000
    """
    return by_form(_square_mutual_information, _mutual_information, checked(link))


def bitwise_information(
    link: Link, labels: ArrayLike | None = None, receiver: Link | None = None
) -> Array:
    """The rate that a binary code can reach on the outputs of `bit_llrs`, in bits per symbol.

    R = H(X) - Σₖ E[-log2 q(bit k | y)], with q from the receiver's LLRs

    For equal priors and a matched receiver this is the BICM capacity, or GMI. It never exceeds
    `mutual_information`. It is not clipped at 0, so that a poor receiver still has a gradient.

    Args:
        link: A link whose order M is a power of two.
        labels: As in `bit_llrs`; Gray labels by default.
        receiver: The link whose LLRs are used, as in `error_probability`.

    Returns:
        An array of the batch shape.

    >>> link = mj.pam(16, delta=32.0, sigma=0.8)
    >>> print(f"{mj.bitwise_information(link):.4f} {mj.bitwise_information(link, range(16)):.4f}")
    3.2704 2.6835
    """
    link, receiver = checked_pair(link, receiver)
    labels = checked_labels(labels, link.order)
    if is_marked_square(link) and axis_labels(labels) is not None:
        return by_form(_square_bitwise_information, _bitwise_information, link, receiver, labels)
    return _bitwise_information(link, receiver, labels)


def capacity(link: Link) -> Array:
    """The capacity of the link's channel in bits, which a uniform input on the circle attains.

    C = log2 Δ - h(w mod Δ)

    A complex link has twice that.

    Args:
        link: The link. Where its symbols lie does not matter.

    Returns:
        An array of the batch shape.

    >>> print(f"{mj.capacity(mj.binary(delta=np.sqrt(1200), sigma=1.0)):.4f}")  # 20 dB
    3.0673
    """
    return _capacity(checked(link))


def _nats_of_one(link: Link) -> Array:
    priors = link.priors / link.priors.sum()
    divergences = torus_information.divergences if is_planar(link) else _divergences
    spread = sum(_spread(part, priors) for part in real_parts(link))
    return _unless_faint(link, (priors * divergences(link, priors)).sum(), spread)


def _divergences(link: Link, priors: Array) -> Array:
    noise, weights = noise_quadrature(link.delta, link.sigma)

    def of_symbols(sent: Array) -> Array:
        own, everyone = log_likelihoods_around(link, sent, noise)
        return ((own - weighted_sum(everyone, priors, -1).log()) * weights[None]).sum(-1)

    return map_in_slices(of_symbols, link.symbols, NODES * link.order)


def _spread(link: Link, priors: Array) -> Array:
    """The variance of a real input as a point of the unit circle."""
    angles = offset(link.symbols, link.symbols[:1], link.delta) * (2 * math.pi / link.delta)
    points = jnp.stack([jnp.cos(angles), jnp.sin(angles)], -1)
    points -= (priors[:, None] * points).sum(0, keepdims=True)
    return (priors[:, None] * points**2).sum()


def _capacity_nats_of_one(link: Link) -> Array:
    noise, weights = noise_quadrature(link.delta, link.sigma)
    nats = (weights * density.log_relative_density(noise, link.delta, link.sigma)).sum()
    return _unless_faint(link, nats, 1.0)


def _unless_faint(link: Link, nats: Array, spread: Array | float) -> Array:
    """Where rounding would swamp the quadrature, the first term of the series in ρ² is better."""
    _, _, sigma = density.regimes(link.delta, link.sigma)
    rho_squared = density.harmonic(1, link.delta, sigma) ** 2
    faint = (link.sigma > density.SWITCH * link.delta) & (
        rho_squared < math.sqrt(jnp.finfo(nats.dtype).eps)
    )
    return jnp.where(faint, rho_squared * spread, nats)


def _bitwise_nats_of_one(link: Link, receiver: Link | None, labels: Array) -> Array:
    bits, priors = label_bits(labels), link.priors / link.priors.sum()
    if not is_planar(link):
        lost = _surprises(link, receiver, bits)
    elif receiver is None:
        lost = torus_information.surprises(link, bits)
    else:
        lost = torus_information.mismatched_surprises(link, receiver, bits, jnp.argsort(labels))
    return -(priors * (jnp.where(priors > 0, safe_log(priors), 0.0) + lost)).sum()


def _surprises(link: Link, receiver: Link | None, bits: Array) -> Array:
    believed = link if receiver is None else receiver
    noise, weights = noise_quadrature(link.delta, link.sigma, _nodes(receiver))

    def of_symbols(items: tuple[Array, Array, Array]) -> Array:
        sent, sent_bits, prior = items
        _, logs = log_likelihoods_around(believed, sent, noise)
        agreeing = jnp.where(
            sent_bits[:, :, None] == bits.T[None], believed.priors[None, None], 0.0
        )
        right = weighted_sum(logs[:, :, None], agreeing[:, None], -1).log()
        total = weighted_sum(logs, believed.priors, -1).log()
        # The bits of a symbol that is never sent may be impossible.
        surprise = jnp.where(prior[:, None] > 0, (total[..., None] - right).sum(-1), 0.0)
        return (surprise * weights[None]).sum(-1)

    return map_in_slices(of_symbols, (link.symbols, bits, link.priors), len(noise) * bits.size)


def _nodes(receiver: Link | None) -> int:
    return NODES if receiver is None else _MISMATCHED_NODES


def _in_bits(nats_of_one: Callable[[Link], Array], link: Link, cost: int) -> Array:
    nats = map_in_slices(jax.vmap(nats_of_one), rescaled(flattened(link))[0], cost)
    nats -= lax.stop_gradient(jnp.minimum(nats, 0.0))  # A useless link may round below zero.
    return checks.nan_unless(is_valid(link), nats.reshape(link.shape) / math.log(2))


@entry_point()
def _mutual_information(link: Link) -> Array:
    return _in_bits(_nats_of_one, link, NODES * link.order**2)


@entry_point()
def _square_mutual_information(axis: Link) -> Array:
    return 2 * _mutual_information(axis)


@entry_point()
def _capacity(link: Link) -> Array:
    return len(real_parts(link)) * _in_bits(_capacity_nats_of_one, link, NODES)


@entry_point()
def _bitwise_information(link: Link, receiver: Link | None, labels: Array) -> Array:
    of_each = jax.vmap(partial(_bitwise_nats_of_one, labels=labels))
    cost = _nodes(receiver) * link.order**2 * (link.order.bit_length() - 1)
    nats = map_in_slices(lambda pair: of_each(*pair), flat_pair(link, receiver), cost)
    valid = is_valid_pair(link, receiver) & is_permutation(labels)
    return checks.nan_unless(valid, nats.reshape(link.shape) / math.log(2))


@entry_point()
def _square_bitwise_information(axis: Link, receiver: Link | None, labels: Array) -> Array:
    return 2 * _bitwise_information(axis, receiver, first_column(labels))
