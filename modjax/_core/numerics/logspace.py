"""Sums of probabilities held as logarithms, safe to differentiate at zero and in far tails."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def safe_log(p: Array) -> Array:
    """ln p, with -inf and a zero gradient at p = 0."""
    return jnp.where(p <= 0, -jnp.inf, jnp.log(jnp.where(p <= 0, 1.0, p)))


class Scaled(NamedTuple):
    """The number `mantissa · exp(exponent)`."""

    exponent: Array
    mantissa: Array

    def log(self) -> Array:
        return self.exponent + safe_log(self.mantissa)

    def value(self) -> Array:
        return jnp.exp(self.exponent) * self.mantissa


def weighted_sum(logs: Array, weights: Array, axis: int) -> Scaled:
    """Σ weights · exp(logs), where weights may be 0 and logs may be -inf."""
    logs, weights = jnp.broadcast_arrays(logs, weights)
    log_weights = lax.stop_gradient(safe_log(weights))
    top = _is_largest(logs + log_weights, axis)
    # The largest term keeps its derivative. The others then differ from it by little, which
    # spares second derivatives a cancellation between squares of huge slopes.
    top_log = jnp.where(top, logs, 0.0).sum(axis, keepdims=True)
    top_log_weight = jnp.where(top, log_weights, 0.0).sum(axis, keepdims=True)
    excess = jnp.where(top, 0.0, logs - top_log) - top_log_weight
    # No weighted term exceeds the largest, but for rounding. Unweighted ones must not overflow.
    ceiling = jnp.where(weights > 0, 1 - log_weights, 20.0)
    terms = weights * jnp.exp(jnp.where(excess > ceiling, ceiling, excess))
    return Scaled((top_log + top_log_weight).squeeze(axis), terms.sum(axis))


def log_normalise(logs: Array) -> Array:
    """ln softmax over the last axis, in which a near-certain entry keeps its relative precision."""
    top = _is_largest(logs, -1)
    excess = jnp.where(top, 0.0, logs - jnp.where(top, logs, 0.0).sum(-1, keepdims=True))
    return excess - jnp.log1p(jnp.where(top, 0.0, jnp.exp(excess)).sum(-1, keepdims=True))


def _is_largest(logs: Array, axis: int) -> Array:
    """Mark the first largest entry along `axis`, unless it is -inf."""
    positions = lax.broadcasted_iota(jnp.int32, logs.shape, axis % logs.ndim)
    largest = jnp.argmax(logs, axis, keepdims=True).astype(jnp.int32)
    return (positions == largest) & (logs > -jnp.inf)
