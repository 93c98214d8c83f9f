"""Learning the priors from received samples."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.analysis import two_step_error
from modjax._core.analysis.confusion_probabilities import log_crossovers, log_ml_error
from modjax._core.analysis.noise_averages import noise_quadrature
from modjax._core.detection.crossings import split_circle
from modjax._core.detection.decision_rules import map_decision
from modjax._core.detection.soft_outputs import binary_evidence, evidence, is_usable, log_odds
from modjax._core.estimation.mixture_weights import most_likely_weights
from modjax._core.link.arguments import (
    as_samples,
    checked_with,
    read_samples,
    require_binary,
    require_real,
)
from modjax._core.link.batches import aligned, flattened, rescaled, rescaled_with
from modjax._core.link.link import Link, batch_axes, is_valid, with_equal_priors, with_priors
from modjax._core.numerics import checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.labelled_axes import axes_of, common_axes
from modjax._core.numerics.libraries import map_in_slices
from modjax._core.numerics.types import ESTIMATORS, ArrayLike, Estimator
from modjax._core.wrapped import density
from modjax._core.wrapped.circle import offset

_ROUNDS = 8


def estimate_prior(
    link: Link, y: ArrayLike, method: Estimator = "two-step", axis: int = -1
) -> Array:
    """Estimate the priors from samples, ignoring `link.priors`.

    - "two-step", the paper's: π̂0 = (n/N - (1 - Pe)) / (2Pe - 1), where n of N ML decisions are 1.
    - "iterated": eight more rounds that decide by MAP with π̂, and undo the bias of that rule.
      π̂ is the running mean of the rounds' estimates.
    - "em": the π that maximises Σₙ ln Σᵢ πᵢ f(yₙ - hᵢ). This one works for any link.

    Args:
        link: The link.
        y: Samples, at least one along `axis`. The batch shape broadcasts against `y`, with size 1
            along `axis`, or else against `y` without that axis.
        method: "two-step", "iterated" or "em".
        axis: The axis of `y` that holds the samples. `sample` puts them on axis 0.

    Returns:
        Priors in [0, 1] of shape (..., M), without the axis of samples.

    >>> link = mj.binary(delta=5.0, sigma=1.0, pi0=0.2)
    >>> _, y = mj.sample(jax.random.key(0), link, 100_000)
    >>> print(mj.estimate_prior(link, y, method="em").round(1))
    [0.2 0.8]
    """
    link, y, _ = checked_blocks(link, y, "method", method, axis)
    return _estimate(link, y, method)


def cramer_rao_bound(link: Link, samples: ArrayLike) -> Array:
    """The least variance of an unbiased estimate of π0 from N samples of a binary link.

    var ≥ 1 / (N ∫ (f₀ - f₁)² / (π0 f₀ + π1 f₁) dy), where fᵢ(y) = f(y - hᵢ)

    Args:
        link: A real binary link.
        samples: N, which broadcasts against the batch shape.

    Returns:
        An array of the broadcast shape; inf for a useless channel.

    >>> print(f"{mj.cramer_rao_bound(mj.binary(delta=100.0, sigma=1.0, pi0=0.2), 100):.4f}")
    0.0016
    """
    link, samples = checked_with(link, "samples", samples)
    require_real(link, "cramer_rao_bound", 'measure the spread of estimate_prior by method "em"')
    require_binary(link, "cramer_rao_bound", "it bounds the estimate of π0")
    checks.require_positive("samples", samples)
    return _bound(link, samples)


def check_estimator(link: Link, name: str, estimator: Estimator) -> None:
    if checks.choice(name, estimator, ESTIMATORS) != "em":
        require_real(link, f'{name} "{estimator}"', f'use {name} "em"')
        require_binary(link, f'{name} "{estimator}"', f'use {name} "em"')


def checked_blocks(
    link: Link, y: ArrayLike, name: str, estimator: Estimator, axis: int
) -> tuple[Link, Array, int]:
    """Align a link with `y`, and move the samples last. Also return their axis, from the end."""
    axes = list(axes_of(y))
    link, y = read_samples(link, "y", y)
    check_estimator(link, name, estimator)
    if y.ndim == 0:
        raise ValueError("y must have an axis of samples to learn from, got a scalar")
    axis = checks.whole_number("axis", axis, -y.ndim, y.ndim - 1) % y.ndim - y.ndim
    if y.shape[axis] == 0:
        raise ValueError(f"y must have at least one sample to learn from, got shape {y.shape}")

    y = y.transpose(*np.delete(np.arange(y.ndim), axis), y.ndim + axis)
    batch, link_axes = list(link.shape), list(batch_axes(link))
    if len(batch) >= -axis and batch[axis] == 1:
        del batch[axis], link_axes[axis : axis + 1 or None]
    del axes[axis : axis + 1 or None]
    common_axes(**{"the link": tuple(link_axes), "y": tuple(axes)})
    checks.common_shape(
        **{"the link's batch": tuple(batch), "y without its axis of samples": y.shape[:-1]}
    )
    link = jax.tree.map(lambda x: x.reshape(*batch, 1, *x.shape[len(link.shape) :]), link)
    return *aligned(link, as_samples(link, "y", y)), axis


def believing(link: Link, y: Array, estimator: Estimator) -> Link:
    """The link with priors learnt along the last axis of `y`, where its batch has size 1."""
    estimate = {"two-step": _two_step, "iterated": _iterated, "em": _maximum_likelihood}[estimator]
    return with_priors(link, estimate(with_equal_priors(link), y))


@entry_point(2)
def _estimate(link: Link, y: Array, estimator: Estimator) -> Array:
    priors = believing(*rescaled_with(link, y), estimator).priors[..., 0, :]
    return checks.nan_unless(is_usable(link, y).all(-1, keepdims=True), priors)


def _ones(link: Link, y: Array) -> Array:
    return map_decision(link, y).sum(-1, keepdims=True).astype(y.dtype)


def _two_step(link: Link, y: Array) -> Array:
    return two_step_error.priors_from_ml_count(link, _ones(link, y), y.shape[-1])


def _iterated(link: Link, y: Array) -> Array:
    ml_separation = 1 - 2 * jnp.exp(log_ml_error(link))

    def next_round(priors: Array, count: Array) -> tuple[Array, None]:
        split = split_circle(link.symbols, link.delta, link.sigma, log_odds(priors))
        miss0, miss1 = jnp.exp(log_crossovers(link, split))
        ones = _ones(with_priors(link, priors), y)
        # A rule that nearly always decides one way says nearly nothing, so the estimate stands.
        informative = 1 - miss0 - miss1 > jnp.maximum(ml_separation / 2, 1e-6)
        revised = two_step_error.unbiased_priors(ones, y.shape[-1], miss0, miss1)
        # Taking each round's estimate whole would overshoot, and amplify rounding errors.
        return jnp.where(informative[..., None], priors + (revised - priors) / count, priors), None

    return lax.scan(next_round, _two_step(link, y), jnp.arange(2, 2 + _ROUNDS, dtype=y.dtype))[0]


def _likelihoods(link: Link, y: Array) -> Array:
    """f(y - hᵢ) less a common factor, shape (..., M, N)."""
    if link.order > 2:
        return jnp.swapaxes(jnp.exp(evidence(link, y)), -1, -2)
    ratio = binary_evidence(link, y)  # A last axis of two would not vectorise.
    less = jnp.exp(jnp.where(ratio < 0, ratio, -ratio))
    return jnp.stack([jnp.where(ratio < 0, less, 1.0), jnp.where(ratio < 0, 1.0, less)], -2)


def _maximum_likelihood(link: Link, y: Array) -> Array:
    likelihoods = _likelihoods(link, y)
    blocks = likelihoods.reshape(-1, *likelihoods.shape[-2:])
    return map_in_slices(jax.vmap(most_likely_weights), blocks, link.order * y.shape[-1]).reshape(
        *likelihoods.shape[:-2], 1, link.order
    )


def _fisher_information(link: Link) -> Array:
    """The integral as an average over (f₀ + f₁)/2, which covers both peaks at any prior."""
    noise, weights = noise_quadrature(link.delta, link.sigma)
    spacing = offset(link.symbols[1], link.symbols[0], link.delta)
    # ln f₀/f₁ around h₀. The density is even, so around h₁ it takes the opposite values.
    ratio = _log_ratio(noise, spacing, link.delta, link.sigma)
    own, other = jax.nn.sigmoid(ratio), jax.nn.sigmoid(-ratio)
    pi0, pi1 = link.priors
    mixtures = 1 / (pi0 * own + pi1 * other) + 1 / (pi1 * own + pi0 * other)
    return (weights * jnp.tanh(ratio / 2) ** 2 * mixtures).sum()


def _log_ratio(y: Array, spacing: Array, delta: Array, sigma: Array) -> Array:
    """ln f(y)/f(y - spacing), which keeps its relative precision however little it says."""
    ratio = density.log_likelihood_ratio(y, jnp.zeros_like(spacing), spacing, delta, sigma)
    close = jnp.abs(spacing) < float(jnp.finfo(y.dtype).eps) ** (1 / 3) * jnp.minimum(
        sigma, delta / 3
    )
    return jnp.where(close, spacing * density.score(y - spacing / 2, delta, sigma), ratio)


@entry_point()
def _bound(link: Link, samples: Array) -> Array:
    link, samples = aligned(link, samples)
    links, _ = rescaled(flattened(link))
    information = map_in_slices(jax.vmap(_fisher_information), links, 1024).reshape(link.shape)
    return checks.nan_unless(
        is_valid(link) & checks.is_positive(samples), 1 / (samples * information)
    )
