"""Information rates of one complex link, by a product of two quadratures around each symbol.

A likelihood is the product of one for each part, so a sum over symbols at every pair of nodes is a
matrix product. It needs no exponential for each pair.
"""

import jax
import jax.numpy as jnp
from jax import Array

from modjax._core.analysis.noise_averages import log_likelihoods_around, noise_quadrature
from modjax._core.detection.soft_outputs import ordered_bit_llrs
from modjax._core.link.batches import real_parts
from modjax._core.link.link import Link, with_symbols
from modjax._core.numerics.complex_parts import joined, parts
from modjax._core.numerics.libraries import map_in_slices
from modjax._core.wrapped.circle import offset

_MISMATCHED_FACTOR = 3
"""A receiver that underrates σ has sharper LLRs than the noise alone calls for."""


def nodes_per_axis(link: Link) -> int:
    return 144 if link.delta.dtype == jnp.float64 else 64


def divergences(link: Link, priors: Array) -> Array:
    """E[ln f(y - hᵢ) / Σⱼ πⱼ f(y - hⱼ)] given each symbol i."""
    noise, weights = noise_quadrature(link.delta, link.sigma, nodes_per_axis(link))

    def of_symbols(sent: Array) -> Array:
        mixtures = _mixtures(_ratios(link, sent, noise), priors[None])
        return -_mean(jnp.log(_above_zero(mixtures)), weights)

    return map_in_slices(of_symbols, link.symbols, len(noise) * link.order)


def surprises(link: Link, bits: Array) -> Array:
    """Σₖ E[-ln P(bit k | y)] given each symbol, for a matched receiver."""
    noise, weights = noise_quadrature(link.delta, link.sigma, nodes_per_axis(link))

    def of_symbols(items: tuple[Array, Array]) -> Array:
        sent, sent_bits = items
        ratios = _ratios(link, sent, noise)
        total = _above_zero(_mixtures(ratios, link.priors[None]))
        agreeing = jnp.where(sent_bits.T[:, :, None] == bits.T[:, None], link.priors[None, None], 0)
        right = _above_zero(jax.vmap(_mixtures, (None, 0))(ratios, agreeing))
        return _mean((jnp.log(total[None]) - jnp.log(right)).sum(0), weights)

    return map_in_slices(of_symbols, (link.symbols, bits), len(noise) * bits.size)


def mismatched_surprises(link: Link, receiver: Link, bits: Array, by_label: Array) -> Array:
    """The same from a receiver's LLRs. They have no bound, so their sums cannot be plain ones."""
    count = _MISMATCHED_FACTOR * nodes_per_axis(link)
    noise, weights = noise_quadrature(link.delta, link.sigma, count)
    y = joined(jnp.broadcast_arrays(noise[None, :, None], noise[None, None, :]))

    def of_symbols(items: tuple[Array, Array, Array]) -> Array:
        sent, sent_bits, prior = items
        # Seen from the sent symbol, y is the noise itself, with all of its digits.
        pairs = zip(parts(receiver.symbols), parts(sent), strict=True)
        places = joined([offset(h[None], x[:, None], link.delta) for h, x in pairs])
        believed = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(sent), *x.shape)), receiver)
        believed = jax.tree.map(lambda x: x[:, None, None], with_symbols(believed, places))
        llrs = ordered_bit_llrs(believed, y, by_label)
        against = jnp.where(sent_bits[:, None, None] == 0, -llrs, llrs)
        # The bits of a symbol that is never sent may be impossible.
        impossible = (prior[:, None, None, None] <= 0) & (against == jnp.inf)
        return _mean(jax.nn.softplus(jnp.where(impossible, 0.0, against)).sum(-1), weights)

    return map_in_slices(of_symbols, (link.symbols, bits, link.priors), count**2)


def _ratios(link: Link, sent: Array, noise: Array) -> list[Array]:
    """f(y - hⱼ) / f(y - sent) for each part, of shape (sent, noise, M). Their product fits float32,
    since the nodes end at 8.5σ."""
    pairs = zip(real_parts(link), parts(sent), strict=True)
    logs = [log_likelihoods_around(part, x, noise) for part, x in pairs]
    return [jnp.exp(everyone - own[..., None]) for own, everyone in logs]


def _mixtures(ratios: list[Array], weights: Array) -> Array:
    """Σⱼ weightⱼ · ratioⱼ at each pair of nodes, for weights of shape (sent or 1, M)."""
    real, imaginary = ratios
    return jnp.matmul(real * weights[:, None], imaginary.mT, precision="highest")


def _above_zero(mixtures: Array) -> Array:
    """Each holds the sent symbol's prior, so only a symbol that is hardly ever sent meets this."""
    least = float(jnp.finfo(mixtures.dtype).tiny) ** 0.5
    return jnp.where(mixtures < least, least, mixtures)


def _mean(values: Array, weights: Array) -> Array:
    return jnp.matmul(
        jnp.matmul(values, weights, precision="highest"), weights, precision="highest"
    )
