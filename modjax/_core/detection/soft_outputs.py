"""Soft outputs: what a sample says about the symbol that was sent. Bad input gives NaN."""

from jax import Array

from modjax._core.detection.likelihoods import (
    log_likelihood_ratio,
    log_likelihoods,
    log_odds,
    log_weights,
)
from modjax._core.link.batches import is_usable, rescaled_with
from modjax._core.link.labels import is_permutation, label_bits
from modjax._core.link.link import Link
from modjax._core.numerics.checks import nan_unless
from modjax._core.numerics.libraries import namespace
from modjax._core.numerics.logspace import log_normalise, weighted_sum
from modjax._core.numerics.stand_ins import replaceable


def llr(link: Link, y: Array) -> Array:
    """The logarithm of the paper's L_π0 = π0 f(y - h0) / π1 f(y - h1)."""
    link, y = rescaled_with(link, y)
    return nan_unless(is_usable(link, y), log_likelihood_ratio(link, y) + log_odds(link.priors))


@replaceable
def log_posterior(link: Link, y: Array) -> Array:
    """ln πᵢ f(y - hᵢ) / Σⱼ πⱼ f(y - hⱼ)."""
    link, y = rescaled_with(link, y)
    return nan_unless(is_usable(link, y)[..., None], log_normalise(log_weights(link, y)))


@replaceable
def bit_llrs(link: Link, y: Array, labels: Array) -> Array:
    """For each bit, ln Σ πᵢ f(y - hᵢ) over the labels in which it is 0, less that over the rest."""
    link, y = rescaled_with(link, y)
    by_bit = namespace(labels).argsort(label_bits(labels).T, -1, stable=True)
    halves = by_bit.reshape(len(by_bit), 2, -1)  # (bit, its value, the symbols that have it)
    sums = weighted_sum(log_likelihoods(link, y)[..., halves], link.priors[..., halves], -1).log()
    valid = is_usable(link, y) & is_permutation(labels)
    return nan_unless(valid[..., None], sums[..., 0] - sums[..., 1])
