"""Soft outputs: what a sample says about the symbol that was sent."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.detection.likelihoods import log_weights, weights
from modjax._core.detection.symbol_sums import bit_log_ratios, normalised
from modjax._core.link.arguments import checked_samples, require_binary
from modjax._core.link.batches import real_parts, rescaled_with
from modjax._core.link.labels import axis_labels, checked_labels, first_column, is_permutation
from modjax._core.link.link import (
    Link,
    assemble,
    is_marked_square,
    is_planar,
    is_valid,
    with_symbols,
)
from modjax._core.link.products import by_form, on_both_axes
from modjax._core.link.sample_tiles import per_sample
from modjax._core.link.square_grids import spread
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import parts
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.logspace import safe_log
from modjax._core.numerics.types import ArrayLike
from modjax._core.tuned.compiler_hints import apart, cotangents_together, together
from modjax._core.wrapped import density
from modjax._core.wrapped.circle import fold, nearest_image, offset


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
    link, y = checked_samples(link, "y", y)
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
    return by_form(_square_log_posterior, _log_posterior, *checked_samples(link, "y", y))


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
    link, y = checked_samples(link, "y", y)
    labels = checked_labels(labels, link.order)
    if is_marked_square(link) and axis_labels(labels) is not None:
        return by_form(_square_bit_llrs, _bit_llrs, link, y, labels)
    return _bit_llrs(link, y, labels)


def log_odds(priors: Array) -> Array:
    """ln π0/π1."""
    return safe_log(priors[..., 0]) - safe_log(priors[..., 1])


def binary_evidence(link: Link, y: Array) -> Array:
    """ln f(y - h0) / f(y - h1), for a link aligned with `y`."""
    if is_planar(link):
        real, imaginary = map(binary_evidence, real_parts(link), parts(y))
        return real + imaginary
    h0, h1 = link.symbols[..., 0], link.symbols[..., 1]
    return density.log_likelihood_ratio(y, h0, h1, link.delta, link.sigma)


def evidence(link: Link, y: Array) -> Array:
    """ln f(y - hᵢ) less a common term, shape (..., M), for a link aligned with `y`."""
    if link.order == 2:
        ratio = binary_evidence(link, y)
        return jnp.stack([jnp.where(ratio < 0, ratio, 0.0), jnp.where(ratio < 0, 0.0, -ratio)], -1)
    if is_planar(link):
        real, imaginary = map(evidence, real_parts(link), parts(y))
        return real + imaginary - lax.stop_gradient(real + imaginary).max(-1, keepdims=True)
    delta, sigma = link.delta[..., None], link.sigma[..., None]
    return density.log_densities(offset(y[..., None], link.symbols, delta), delta, sigma)


def is_usable(link: Link, y: Array) -> Array:
    return is_valid(link) & checks.is_finite(y)


def on_circle(link: Link, y: Array) -> tuple[Link, Array]:
    """A link and samples as `likelihoods` needs them. A sample is NaN where either is bad."""
    link, y = rescaled_with(link, y)
    symbols, wrapped = (
        fold(nearest_image(x, delta), delta)
        for x, delta in ((link.symbols, link.delta[..., None]), (y, link.delta))
    )
    return with_symbols(link, symbols), checks.nan_unless(is_usable(link, y), wrapped)


@entry_point()
def _llr(link: Link, y: Array) -> Array:
    link, y = rescaled_with(link, y)
    return checks.nan_unless(is_usable(link, y), binary_evidence(link, y) + log_odds(link.priors))


@entry_point()
def _log_posterior(link: Link, y: Array) -> Array:
    return per_sample(_log_posterior_of_tile, *on_circle(link, y))


@entry_point()
def _square_log_posterior(axis: Link, y: Array) -> Array:
    real, imaginary = spread(*on_both_axes(_log_posterior, axis, y))
    return real + imaginary


def _log_posterior_of_tile(link: Link, y: Array) -> Array:
    posterior = normalised(log_weights(link, y))
    return apart(
        partial(jnp.moveaxis, source=0, destination=-1),
        checks.nan_unless(checks.is_finite(y)[None], posterior),
    )


@entry_point()
def _bit_llrs(link: Link, y: Array, labels: Array) -> Array:
    return ordered_bit_llrs(link, checks.nan_unless(is_permutation(labels), y), jnp.argsort(labels))


@entry_point()
def _square_bit_llrs(axis: Link, y: Array, labels: Array) -> Array:
    real, imaginary = on_both_axes(_bit_llrs, axis, y, first_column(labels))
    return jnp.concatenate([real, imaginary], -1)


def ordered_bit_llrs(link: Link, y: Array, by_label: Array) -> Array:
    """`bit_llrs`, given the symbol that has each label."""
    link, y = on_circle(link, y)
    link = assemble(link.symbols[..., by_label], link.priors[..., by_label], link.delta, link.sigma)
    return per_sample(_bit_llrs_of_tile, link, y)


def _bit_llrs_of_tile(link: Link, y: Array) -> Array:
    ratios = cotangents_together(bit_log_ratios(weights(link, y)))
    return jnp.stack(together([checks.nan_unless(checks.is_finite(y), x) for x in ratios]), -1)
