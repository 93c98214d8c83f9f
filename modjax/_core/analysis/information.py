"""Information rates in bits, for links along one axis.

The averages over the noise are arguments, since a circle and a torus take them differently. Those
of the circle are here.
"""

import math
from collections.abc import Callable

from jax import Array

from modjax._core.link.batches import real_parts
from modjax._core.link.labels import label_bits
from modjax._core.link.link import Link, with_priors
from modjax._core.numerics.libraries import map_in_slices, namespace, stop_gradient, with_rank
from modjax._core.numerics.logspace import weighted_sum
from modjax._core.wrapped import density
from modjax._core.wrapped.averages import NODES, noise_quadrature
from modjax._core.wrapped.circle import offset

MISMATCHED_NODES = 768
"""A receiver that underrates σ has sharper LLRs than the noise alone calls for."""


def mutual_information(link: Link, divergences: Callable[[Link], Array]) -> Array:
    """I = Σᵢ πᵢ E[ln f(y - hᵢ) / Σⱼ πⱼ f(y - hⱼ) | i sent]."""
    link = _normalised(link)
    nats = (link.priors * divergences(link)).sum(-1)
    return _in_bits(link, nats, sum(map(_spread, real_parts(link))))


def bitwise_information(
    link: Link, receiver: Link | None, labels: Array, surprises: Callable[..., Array]
) -> Array:
    """R = H(X) - Σᵢ πᵢ Σₖ E[-ln q(bit k | y) | i sent]."""
    xp, priors = namespace(link), _normalised(link).priors
    log_priors = xp.log(xp.where(priors > 0, priors, 1.0))
    return -(priors * (log_priors + surprises(link, receiver, labels))).sum(-1) / math.log(2)


def capacity(link: Link) -> Array:
    """C = E[ln Δ f(w)] for each real dimension."""
    noise, weights = noise_quadrature(link.delta, link.sigma)
    logs = density.log_relative_density(noise, link.delta[:, None], link.sigma[:, None])
    return _in_bits(link, (weights * logs).sum(-1), 1.0)


def divergences(link: Link) -> Array:
    """E[ln f(y - hᵢ) / Σⱼ πⱼ f(y - hⱼ)] given each symbol i, shape (links, M)."""
    noise, weights = noise_quadrature(link.delta, link.sigma)
    priors = link.priors.T[:, None, :, None]

    def given(sent: Array) -> Array:
        own, everyone = log_likelihoods_around(link, sent, noise)
        return ((own - weighted_sum(everyone, priors, 0).log()) * weights[None]).sum(-1)

    return map_in_slices(given, link.symbols.T, noise.size * link.order).T


def surprises(link: Link, receiver: Link | None, labels: Array) -> Array:
    """Σₖ E[-ln q(bit k | y)] given each symbol, with q from the receiver; shape (links, M)."""
    xp, bits, assumed = namespace(link), label_bits(labels), receiver or link
    noise, weights = noise_quadrature(
        link.delta, link.sigma, MISMATCHED_NODES if receiver else NODES
    )
    priors = assumed.priors.T[:, None, :, None]

    def given(rows: tuple[Array, Array, Array]) -> Array:
        sent, sent_bits, prior = rows
        _, logs = log_likelihoods_around(assumed, sent, noise)  # (M, sent, links, noise)
        agrees = (bits[:, :, None] == sent_bits.T[None])[..., None, None]
        right = weighted_sum(logs[:, None], xp.where(agrees, priors[:, None], 0.0), 0).log()
        total = weighted_sum(logs, priors, 0).log()
        # The bits of a symbol that is never sent may be impossible.
        surprise = xp.where(prior[..., None] > 0, (total[None] - right).sum(0), 0.0)
        return (surprise * weights[None]).sum(-1)

    return map_in_slices(given, (link.symbols.T, bits, link.priors.T), noise.size * bits.size).T


def log_likelihoods_around(link: Link, sent: Array, noise: Array) -> tuple[Array, Array]:
    """For y = sent + noise: the sent symbol's log likelihood, and in rows those of all symbols.

    `sent` has one axis before the link's batch, and `noise` one after it. The results have both,
    and share an arbitrary offset.
    """
    xp = namespace(link, sent, noise)
    delta, sigma = (with_rank(x[..., None], sent.ndim + 2) for x in (link.delta, link.sigma))
    symbols = xp.moveaxis(link.symbols, -1, 0)[:, None, ..., None]
    spacings = offset(sent[None, ..., None], symbols, delta)
    spacings = xp.concatenate([xp.zeros_like(spacings[:1]), spacings])
    logs = density.log_densities(offset(spacings, -noise[None, None], delta), delta, sigma, 0)
    return logs[0], logs[1:]


def _normalised(link: Link) -> Link:
    return with_priors(link, link.priors / link.priors.sum(-1, keepdims=True))


def _spread(link: Link) -> Array:
    """The variance of a real input as a point of the unit circle."""
    xp, delta, priors = namespace(link), link.delta[:, None], link.priors[None]
    angles = offset(link.symbols, link.symbols[:, :1], delta) * (2 * math.pi / delta)
    points = xp.stack([xp.cos(angles), xp.sin(angles)])
    return (priors * (points - (priors * points).sum(-1, keepdims=True)) ** 2).sum((0, 2))


def _in_bits(link: Link, nats: Array, spread: Array | float) -> Array:
    """On a nearly useless channel, rounding swamps the quadrature, and ρ² · spread is better."""
    xp, (_, _, sigma) = namespace(link), density.regimes(link.delta, link.sigma)
    rho_squared = density.harmonic(1, link.delta, sigma) ** 2
    is_wide = link.sigma > density.SWITCH * link.delta
    faint = is_wide & (rho_squared < math.sqrt(xp.finfo(nats.dtype).eps))
    nats = xp.where(faint, rho_squared * spread, nats)
    return (nats - xp.minimum(stop_gradient(nats), 0.0)) / math.log(2)  # It may round below zero.
