"""Estimates of the priors, from samples along the last axis of y, where the batch has size 1."""

import functools

import numpy as np
from jax import Array

from modjax._core.analysis.confusions import log_crossovers, log_ml_error
from modjax._core.analysis.two_step_error import priors_from_ml_count, unbiased_priors
from modjax._core.detection.crossings import split_circle
from modjax._core.detection.likelihoods import log_likelihood_ratio, log_odds, rough_log_likelihoods
from modjax._core.detection.rules import binary_map_rule, map_rule
from modjax._core.estimation.mixture_weights import most_likely_weights
from modjax._core.link.batches import is_usable, rescaled_with
from modjax._core.link.field_checks import broadcast_fields
from modjax._core.link.link import Link, assemble, with_equal_priors, with_priors
from modjax._core.numerics.checks import nan_unless
from modjax._core.numerics.libraries import (
    for_each,
    map_in_slices,
    merged,
    namespace,
    scan,
    stop_gradient,
)
from modjax._core.numerics.types import Estimator

_ROUNDS = 8


def estimate_prior(link: Link, y: Array, estimator: Estimator) -> Array:
    link, y = rescaled_with(link, y)
    priors = learnt_priors(link, y, estimator)[..., 0, :]
    return nan_unless(is_usable(link, y).all(-1, keepdims=True), priors)


def estimated_rule(link: Link, y: Array, estimator: Estimator) -> Array:
    """The paper's δ_π̂0: the MAP rule, with the priors that the samples themselves suggest."""
    link, y = rescaled_with(*stop_gradient((link, y)))
    priors = learnt_priors(link, y, estimator)
    learnt = broadcast_fields(link.symbols, priors, link.delta, link.sigma, priors.shape[:-1])
    decided = map_rule(assemble(*learnt), y)
    return namespace(link, y).where(is_usable(link, y).all(-1, keepdims=True), decided, -1)


def learnt_priors(link: Link, y: Array, estimator: Estimator) -> Array:
    """For a valid link that is aligned with `y`."""
    estimate = {"two-step": _two_step, "iterated": _iterated, "em": _maximum_likelihood}[estimator]
    return estimate(with_equal_priors(link), y)


def _ones(link: Link, y: Array) -> Array:
    return binary_map_rule(link, y).sum(-1, keepdims=True, dtype=np.int32).astype(y.dtype)


def _two_step(link: Link, y: Array) -> Array:
    return priors_from_ml_count(link, _ones(link, y), y.shape[-1])


def _iterated(link: Link, y: Array) -> Array:
    xp = namespace(link, y)
    ml_separation = 1 - 2 * xp.exp(log_ml_error(link))

    def next_round(priors: Array, count: Array) -> tuple[Array, None]:
        split = split_circle(link.symbols, link.delta, link.sigma, log_odds(priors))
        miss0, miss1 = xp.exp(log_crossovers(link, split))
        revised = unbiased_priors(_ones(with_priors(link, priors), y), y.shape[-1], miss0, miss1)
        # A rule that nearly always decides one way says nearly nothing, so the estimate stands.
        informative = 1 - miss0 - miss1 > xp.maximum(ml_separation / 2, 1e-6)
        # Taking each round's estimate whole would overshoot, and amplify rounding errors.
        return xp.where(informative[..., None], priors + (revised - priors) / count, priors), None

    return scan(next_round, _two_step(link, y), xp.arange(2, 2 + _ROUNDS, dtype=y.dtype))[0]


def _likelihoods(link: Link, y: Array) -> Array:
    """f(y - hᵢ) over the largest of them, shape (..., M, N)."""
    xp = namespace(link, y)
    if link.order > 2:
        return xp.exp(rough_log_likelihoods(link, y)).mT
    ratio = log_likelihood_ratio(link, y)
    less = xp.exp(xp.where(ratio < 0, ratio, -ratio))
    return xp.stack([xp.where(ratio < 0, less, 1.0), xp.where(ratio < 0, 1.0, less)], -2)


def _maximum_likelihood(link: Link, y: Array) -> Array:
    likelihoods = _likelihoods(link, y)
    blocks, each = merged(likelihoods, likelihoods.ndim - 2), link.order * y.shape[-1]
    weights = map_in_slices(functools.partial(for_each, most_likely_weights), blocks, each)
    return weights.reshape(*likelihoods.shape[:-2], 1, link.order)
