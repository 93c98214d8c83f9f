"""Sums of probabilities held as logarithms, safe to differentiate at zero and in far tails."""

from typing import NamedTuple

from jax import Array

from modjax._core.numerics.libraries import namespace, places, stop_gradient, traced_once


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


def weighted_sum(logs: Array, weights: Array, axis: int) -> Scaled:
    """Σ weights · exp(logs), where weights may be 0 and logs may be -inf."""
    xp = namespace(logs, weights)
    log_weights = safe_log(stop_gradient(weights))
    top = _is_largest(stop_gradient(logs) + log_weights, axis)
    # The largest term keeps its derivative. The others then differ from it by little, which
    # spares second derivatives a cancellation between squares of huge slopes.
    top_log = xp.where(top, logs, 0.0).sum(axis, keepdims=True)
    top_log_weight = xp.where(top, log_weights, 0.0).sum(axis, keepdims=True)
    excess = xp.where(top, 0.0, logs - top_log) - top_log_weight
    # No weighted term exceeds the largest, but for rounding. Unweighted ones must not overflow.
    ceiling = xp.where(weights > 0, 1 - log_weights, 20.0)
    terms = weights * xp.exp(xp.where(excess > ceiling, ceiling, excess))
    return Scaled((top_log + top_log_weight).squeeze(axis), terms.sum(axis))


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
