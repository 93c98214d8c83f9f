"""Sums of probabilities held as logarithms, safe to differentiate at zero and in far tails."""

import math
from typing import Any, NamedTuple

from jax import Array

from modjax._core.numerics.libraries import (
    custom_jvp,
    namespace,
    places,
    stop_gradient,
    traced_once,
)


def safe_log(p: Array) -> Array:
    """ln p, with -inf and a zero gradient at p = 0."""
    xp = namespace(p)
    return xp.where(p <= 0, -xp.inf, xp.log(xp.where(p <= 0, 1.0, p)))


class Scaled(NamedTuple):
    """The number `mantissa · exp(exponent)`."""

    exponent: Array
    mantissa: Array

    def log(self) -> Array:
        return self.exponent + safe_log(self.mantissa)

    def value(self) -> Array:
        return namespace(self).exp(self.exponent) * self.mantissa


def _terms_derivative(axis: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Slopes are taken relative to that of the largest term.

    This spares second derivatives a cancellation between the squares of huge slopes.
    """
    (logs, weights), (slopes, _) = primals, tangents
    xp, (exponent, factors) = namespace(primals), scaled_terms(logs, weights, axis)
    shares = _shares(weights * factors, axis)
    top = _is_largest(stop_gradient(shares), axis) & (shares > 0)
    leading = xp.where(top, slopes, 0.0).sum(axis, keepdims=True)
    would_overflow = (weights <= 0) & (factors > 1e8)
    excess = xp.where(top | would_overflow, 0.0, slopes - leading)
    mean = (shares * excess).sum(axis, keepdims=True)
    return (exponent, factors), (leading + mean, factors * (excess - mean))


@custom_jvp(_terms_derivative, 2)
def scaled_terms(logs: Array, weights: Array, axis: int) -> tuple[Array, Array]:
    """exp(logs) as exp(exponent) · factors, where the largest of weights · factors is about 1."""
    xp, log_weights = namespace(logs, weights), safe_log(weights)
    exponent = (logs + log_weights).max(axis, keepdims=True)
    exponent = xp.where(exponent > -xp.inf, exponent, 0.0)
    # Only rounding takes a weighted term past the largest. The factor of a zero weight is the slope
    # in that weight. It is capped, so that sums of it stay finite and 0 times them is 0.
    cap = math.log(xp.finfo(logs.dtype).max) / 2
    excess, ceiling = logs - exponent, xp.where(weights > 0, 1 - log_weights, cap)
    return exponent, xp.exp(xp.where(excess > ceiling, ceiling, excess))


def _sum_derivative(axis: int, primals: Any, tangents: Any) -> tuple[Scaled, Scaled]:
    """The tangents of `logs` go to the exponent, and those of `weights` to the mantissa."""
    logs, weights = primals
    _, factors = scaled_terms(logs, weights, axis)
    moves = _shares(weights * factors, axis) * tangents[0], factors * tangents[1]
    return weighted_sum(logs, weights, axis), Scaled(*(move.sum(axis) for move in moves))


@custom_jvp(_sum_derivative, 2)
def weighted_sum(logs: Array, weights: Array, axis: int) -> Scaled:
    """Σ weights · exp(logs), where weights may be 0 and logs may be -inf."""
    exponent, factors = scaled_terms(logs, weights, axis)
    return Scaled(exponent.squeeze(axis), (weights * factors).sum(axis))


def _shares(terms: Array, axis: int) -> Array:
    whole = terms.sum(axis, keepdims=True)
    return terms / namespace(terms).where(whole > 0, whole, 1.0)


@traced_once
def log_normalise(logs: Array) -> Array:
    """ln softmax over the last axis, in which a near-certain entry keeps its relative precision."""
    xp, top = namespace(logs), _is_largest(stop_gradient(logs), -1)
    excess = xp.where(top, 0.0, logs - xp.where(top, logs, 0.0).sum(-1, keepdims=True))
    return excess - xp.log1p(xp.where(top, 0.0, xp.exp(excess)).sum(-1, keepdims=True))


def softmax(logs: Array) -> Array:
    """exp(logs), scaled to sum to 1 over the last axis."""
    terms = namespace(logs).exp(logs - stop_gradient(logs).max(-1, keepdims=True))
    return terms / terms.sum(-1, keepdims=True)


def _is_largest(logs: Array, axis: int) -> Array:
    """Mark the first largest entry along `axis`, unless it is -inf."""
    xp = namespace(logs)
    largest = xp.argmax(logs, axis, keepdims=True).astype(xp.int32)
    return (places(logs, axis) == largest) & (logs > -xp.inf)
