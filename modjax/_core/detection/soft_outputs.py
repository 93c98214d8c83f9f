"""Soft outputs: what a sample says about the symbol that was sent."""

import jax
import jax.numpy as jnp
from jax import Array

from modjax._core.link.batches import aligned, map_over_samples
from modjax._core.link.labels import checked_labels, is_permutation, label_bits
from modjax._core.link.link import Link, checked_with, is_valid, require_binary
from modjax._core.numerics import checks
from modjax._core.numerics.logspace import log_normalise, safe_log, weighted_sum
from modjax._core.numerics.types import ArrayLike
from modjax._core.wrapped import density_series
from modjax._core.wrapped.circle import offset


def llr(link: Link, y: ArrayLike) -> Array:
    """The log-likelihood ratio of a binary link, priors included.

    llr = ln P(0|y)/P(1|y) = ln π0 f(y - h0) / π1 f(y - h1)

    Positive favours bit 0. Sionna's sign is the opposite: pass it `-llr`.

    Args:
        link: A binary link.
        y: Samples, which broadcast against the batch shape.

    Returns:
        An array of the broadcast shape; ±inf if a prior is 0.

    >>> print(f"{mj.llr(mj.binary(delta=1.0, sigma=0.01, h0=0.0, h1=0.5), 0.1):.1f}")
    750.0
    """
    link, y = checked_with(link, "y", y)
    require_binary(link, "llr", "use bit_llrs or log_posterior")
    return _llr(link, y)


def log_posterior(link: Link, y: ArrayLike) -> Array:
    """The log probability of each symbol, given a sample.

    ln P(i|y) = ln πᵢ f(y - hᵢ) - ln Σⱼ πⱼ f(y - hⱼ)

    Args:
        link: The link.
        y: Samples, which broadcast against the batch shape.

    Returns:
        Shape (..., M); -inf for a symbol whose prior is 0.

    >>> posterior = jnp.exp(mj.log_posterior(mj.binary(5.0, 1.0, pi0=0.3), 0.0))
    >>> print(np.array_str(posterior, precision=4))
    [0.3 0.7]
    """
    return _log_posterior(*checked_with(link, "y", y))


def bit_llrs(link: Link, y: ArrayLike, labels: ArrayLike | None = None) -> Array:
    """The exact log-likelihood ratio of each bit of the label, priors included.

    llrₖ = ln Σ P(i|y) over labels with bit k = 0, minus the same for bit k = 1

    Positive favours 0. Sionna's sign is the opposite: pass its decoders `-bit_llrs(...)`.

    Args:
        link: A link whose order M is a power of two.
        y: Samples, which broadcast against the batch shape.
        labels: Each symbol's label, as M different integers below M or as their bits, of shape
            (M, log2 M). By default symbol i has the Gray label `i ^ (i >> 1)`.

    Returns:
        Shape (..., log2 M), most significant bit first.

    >>> print(mj.bit_llrs(mj.pam(4, delta=8.0, sigma=0.5), -1.0).round(1))
    [ 8. -8.]
    """
    link, y = checked_with(link, "y", y)
    return _bit_llrs(link, y, checked_labels(labels, link.order))


def log_odds(priors: Array) -> Array:
    """ln π0/π1."""
    return safe_log(priors[..., 0]) - safe_log(priors[..., 1])


def binary_evidence(link: Link, y: Array) -> Array:
    """ln f(y - h0) / f(y - h1), for a link aligned with `y`."""
    h0, h1 = link.symbols[..., 0], link.symbols[..., 1]
    return density_series.log_likelihood_ratio(y, h0, h1, link.delta, link.sigma)


def evidence(link: Link, y: Array) -> Array:
    """ln f(y - hᵢ) less a common term, shape (..., M), for a link aligned with `y`."""
    if link.order == 2:
        ratio = binary_evidence(link, y)
        return jnp.stack([jnp.where(ratio < 0, ratio, 0.0), jnp.where(ratio < 0, 0.0, -ratio)], -1)
    delta, sigma = link.delta[..., None], link.sigma[..., None]
    return density_series.log_likelihoods(offset(y[..., None], link.symbols, delta), delta, sigma)


def is_usable(link: Link, y: Array) -> Array:
    return is_valid(link) & checks.is_finite(y)


@jax.jit
def _llr(link: Link, y: Array) -> Array:
    link, y = aligned(link, y)
    return checks.nan_unless(is_usable(link, y), binary_evidence(link, y) + log_odds(link.priors))


@jax.jit
def _log_posterior(link: Link, y: Array) -> Array:
    link, y = aligned(link, y)
    posterior = log_normalise(evidence(link, y) + safe_log(link.priors))
    return checks.nan_unless(is_usable(link, y)[..., None], posterior)


@jax.jit
def _bit_llrs(link: Link, y: Array, labels: Array) -> Array:
    link, y = aligned(link, y)
    bits = label_bits(labels).T
    # For each bit: the symbols where it is 0, and those where it is 1.
    halves = jnp.argsort(bits, -1).reshape(len(bits), 2, link.order // 2)

    def ratios(link: Link, y: Array) -> Array:
        sums = weighted_sum(evidence(link, y)[..., halves], link.priors[..., halves], -1).log()
        return sums[..., 0] - sums[..., 1]

    valid = is_usable(link, y) & is_permutation(labels)
    return checks.nan_unless(valid[..., None], map_over_samples(ratios, link, y, halves.size))
