"""The paper's two-step rule: estimate the prior from ML decisions, then decide by MAP."""

import math

import jax
import numpy as np
from jax import Array

from modjax._core.analysis.confusions import log_crossovers, log_ml_error
from modjax._core.detection.crossings import split_circle
from modjax._core.detection.likelihoods import log_odds
from modjax._core.link.link import Link
from modjax._core.numerics.libraries import namespace, with_rank
from modjax._core.numerics.logspace import Scaled, log_normalise, weighted_sum

MAX_BLOCK = 10**6


def unbiased_priors(ones: Array, samples: int, miss0: Array, miss1: Array) -> Array:
    """The priors under which a rule decides 1 this often on average, clipped to [0, 1].

    The rule mistakes a 0 with probability `miss0`, and a 1 with probability `miss1`.
    """
    xp, separation = namespace(ones, miss0, miss1), 1 - miss0 - miss1
    floor = float(xp.finfo(separation.dtype).eps)
    # Written about ½, so that an even count stays exactly even however poor the channel is.
    lean = ((samples - 2 * ones) / samples + (miss0 - miss1)) / xp.maximum(separation, floor)
    lean = xp.clip(lean, -1.0, 1.0)
    return xp.stack([1 + lean, 1 - lean], -1) / 2


def priors_from_ml_count(link: Link, ones: Array, samples: int) -> Array:
    """π̂0 = (n/N - (1 - Pe)) / (2Pe - 1), where n of N ML decisions are 1."""
    error = namespace(link).exp(log_ml_error(link))
    return unbiased_priors(ones, samples, error, error)


def log_odds_by_count(receiver: Link, block: int) -> Array:
    """ln π̂0/π̂1 after 0, 1, …, `block` ML decisions of 1, along the batch's last axis."""
    ones = with_rank(np.arange(block + 1, dtype=receiver.delta.dtype), receiver.delta.ndim)
    return log_odds(priors_from_ml_count(receiver, ones, block))


def error_moments(link: Link, receiver: Link | None, block: int) -> tuple[Scaled, Scaled]:
    """For links along one axis: the mean of Pe over a block's estimates, and its mean square."""
    return moments_over_counts(log_crossovers_by_count(link, receiver, block), link.priors)


def log_crossovers_by_count(link: Link, receiver: Link | None, block: int) -> Array:
    """A sample's `log_crossovers`, if ML decides 1 for k of the other N - 1 samples.

    The shape is (links, 2, N + 1), for k = 0, …, N - 1 and then the ML rule. No prior plays a part.

    The sample's own ML decision makes the count k or k + 1. An estimate that favours the same bit
    cannot overturn that decision, so the sample meets one MAP rule whose log odds are the median of
    those for k, those for k + 1, and 0.
    """
    link, receiver = jax.tree.map(lambda x: x[:, None], (link, receiver or link))
    xp, odds = namespace(link, receiver), log_odds_by_count(receiver, block)
    more_zeros, more_ones = odds[..., :-1], odds[..., 1:]
    median = xp.where(more_zeros < 0, more_zeros, xp.where(more_ones > 0, more_ones, 0.0))
    median = xp.concatenate([median, xp.zeros_like(median[..., :1])], -1)
    split = split_circle(receiver.symbols, receiver.delta, receiver.sigma, median)
    return xp.moveaxis(log_crossovers(link, split, receiver), 0, 1)


def moments_over_counts(crossovers: Array, priors: Array) -> tuple[Scaled, Scaled]:
    """The mean and mean square of Pe, from `log_crossovers_by_count`. The count k is binomial."""
    xp, companions = namespace(crossovers, priors), crossovers.shape[-1] - 2
    misses, priors = xp.moveaxis(crossovers, 1, 0), priors.T[..., None]
    ml_miss = misses[..., -1:]
    ml_hit = xp.log1p(-xp.minimum(xp.exp(ml_miss), 1 - float(xp.finfo(misses.dtype).epsneg)))
    log_zero = weighted_sum(xp.stack([ml_hit[0], ml_miss[1]]), priors, 0).log()
    log_one = weighted_sum(xp.stack([ml_miss[0], ml_hit[1]]), priors, 0).log()
    log_chances = _log_binomial(companions, log_one, log_zero)
    log_errors = weighted_sum(misses[..., :-1], priors, 0).log()
    ones = xp.ones_like(log_errors)
    mean, mean_square = (weighted_sum(log_chances + n * log_errors, ones, -1) for n in (1, 2))
    return mean, mean_square


def _log_binomial(trials: int, log_one: Array, log_zero: Array) -> Array:
    """The binomial log probabilities of 0, 1, …, `trials` ones."""
    xp = namespace(log_one, log_zero)
    log_factorials = np.array([math.lgamma(n + 1) for n in range(trials + 1)])
    log_ways = log_factorials[-1] - log_factorials - log_factorials[::-1]
    ones, log_ways = (
        with_rank(xp.asarray(x, log_one.dtype), log_one.ndim)
        for x in (np.arange(trials + 1), log_ways)
    )
    zeros = trials - ones
    logs = (
        log_ways
        + ones * xp.where(ones > 0, log_one, 0.0)
        + zeros * xp.where(zeros > 0, log_zero, 0.0)
    )
    return log_normalise(logs)  # Removes the rounding error that the terms share.
