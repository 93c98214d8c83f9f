"""The averages of `information` for one complex link, by a quadrature for each part.

A likelihood is the product of one for each part, so a sum over symbols at every pair of nodes is a
matrix product. It needs no exponential for each pair.
"""

import jax
import numpy as np
from jax import Array

from modjax._core.analysis.information import log_likelihoods_around
from modjax._core.detection.soft_outputs import bit_llrs
from modjax._core.link.batches import real_parts
from modjax._core.link.labels import label_bits
from modjax._core.link.link import Link, with_symbols
from modjax._core.numerics.complex_parts import joined, parts
from modjax._core.numerics.libraries import map_in_slices, matmul, namespace
from modjax._core.wrapped.averages import noise_quadrature
from modjax._core.wrapped.circle import offset

MISMATCHED_FACTOR = 3
"""A receiver that underrates σ has sharper LLRs than the noise alone calls for."""


def nodes_per_axis(link: Link) -> int:
    return 144 if link.delta.dtype == np.float64 else 64


def divergences(link: Link) -> Array:
    """E[ln f(y - hᵢ) / Σⱼ πⱼ f(y - hⱼ)] given each symbol i."""
    noise, weights = noise_quadrature(link.delta, link.sigma, nodes_per_axis(link))

    def given(sent: Array) -> Array:
        return -_mean(_log_mixtures(_ratios(link, sent, noise), link.priors[None]), weights)

    return map_in_slices(given, link.symbols, len(noise) * link.order)


def surprises(link: Link, receiver: Link | None, labels: Array) -> Array:
    """Σₖ E[-ln q(bit k | y)] given each symbol, with q from the receiver."""
    if receiver is not None:
        return _mismatched_surprises(link, receiver, labels)
    xp, bits = namespace(link), label_bits(labels)
    noise, weights = noise_quadrature(link.delta, link.sigma, nodes_per_axis(link))

    def given(rows: tuple[Array, Array]) -> Array:
        sent, sent_bits = rows
        ratios = _ratios(link, sent, noise)
        total = _log_mixtures(ratios, link.priors[None])
        agreeing = xp.where(sent_bits.T[:, :, None] == bits.T[:, None], link.priors[None, None], 0)
        right = _log_mixtures([x[None] for x in ratios], agreeing)
        return _mean((total[None] - right).sum(0), weights)

    return map_in_slices(given, (link.symbols, bits), len(noise) * bits.size)


def _mismatched_surprises(link: Link, receiver: Link, labels: Array) -> Array:
    """These come from the receiver's LLRs, whose likelihoods could overflow a plain sum."""
    xp, count = namespace(link), MISMATCHED_FACTOR * nodes_per_axis(link)
    noise, weights = noise_quadrature(link.delta, link.sigma, count)
    y = joined(xp.broadcast_arrays(noise[None, :, None], noise[None, None, :]))

    def given(rows: tuple[Array, Array, Array]) -> Array:
        sent, sent_bits, prior = rows
        # Seen from the sent symbol, y is the noise itself, with all of its digits.
        pairs = zip(parts(receiver.symbols), parts(sent), strict=True)
        places = joined([offset(h[None], x[:, None], link.delta) for h, x in pairs])
        moved = jax.tree.map(lambda x: xp.broadcast_to(x, (len(sent), *x.shape)), receiver)
        moved = jax.tree.map(lambda x: x[:, None, None], with_symbols(moved, places))
        llrs = bit_llrs(moved, y, labels)
        against = xp.where(sent_bits[:, None, None] == 0, -llrs, llrs)
        # The bits of a symbol that is never sent may be impossible.
        impossible = (prior[:, None, None, None] <= 0) & (against == xp.inf)
        return _mean(xp.logaddexp(xp.where(impossible, 0.0, against), 0.0).sum(-1), weights)

    return map_in_slices(given, (link.symbols, label_bits(labels), link.priors), count**2)


def _ratios(link: Link, sent: Array, noise: Array) -> list[Array]:
    """f(y - hⱼ) / f(y - sent) for each part, of shape (sent, noise, M).

    Their product fits float32, since the nodes end at 8.5σ.
    """
    xp, pairs = namespace(link), zip(real_parts(link), parts(sent), strict=True)
    logs = [log_likelihoods_around(part, x, noise) for part, x in pairs]
    return [xp.moveaxis(xp.exp(everyone - own[None]), 0, -1) for own, everyone in logs]


def _log_mixtures(ratios: list[Array], weights: Array) -> Array:
    """ln Σⱼ weightⱼ · ratioⱼ at each pair of nodes, for weights of shape (..., sent or 1, M)."""
    xp, (real, imaginary) = namespace(ratios), ratios
    mixtures = matmul(real * weights[..., None, :], imaginary.mT)
    # Each mixture includes the sent symbol, so this floor matters only if its prior is tiny.
    least = float(xp.finfo(mixtures.dtype).tiny) ** 0.5
    return xp.log(xp.where(mixtures < least, least, mixtures))


def _mean(values: Array, weights: Array) -> Array:
    return matmul(matmul(values, weights), weights)
