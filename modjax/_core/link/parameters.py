"""A link's fields as numbers that an optimiser may move freely."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from modjax._core.numerics import checks
from modjax._core.numerics.logspace import safe_log
from modjax._core.numerics.types import AnyArray, ArrayLike

NAMES = ("symbols", "logits", "log_delta", "log_sigma")
_NEVER = -1e18
"""The logit of a zero prior. Weight decay would turn -inf into NaN, and this can be squared."""


@jax.jit
def to_parameters(symbols: Array, priors: Array, delta: Array, sigma: Array) -> list[Array]:
    return [symbols, jnp.maximum(safe_log(priors), _NEVER), jnp.log(delta), jnp.log(sigma)]


def to_fields(parameters: Mapping[str, ArrayLike]) -> list[AnyArray]:
    found = list(parameters) if isinstance(parameters, Mapping) else type(parameters).__name__
    if not isinstance(parameters, Mapping) or set(parameters) != set(NAMES):
        raise ValueError(f"parameters must be a dict of {', '.join(NAMES)}, got {found}")
    symbols, logits, log_delta, log_sigma = checks.as_floats(**{n: parameters[n] for n in NAMES})
    if logits.ndim == 0 or logits.shape[-1:] != symbols.shape[-1:]:
        raise ValueError(
            f"symbols and logits must have shapes (..., M), got {symbols.shape} and {logits.shape}"
        )
    checks.require("logits", logits, lambda x: checks.is_finite(x.max(-1)), "be finite, or -inf")
    checks.require_finite("log_delta", log_delta)
    checks.require_finite("log_sigma", log_sigma)
    return [symbols, _priors(logits), _length(log_delta), _length(log_sigma)]


@jax.jit
def _priors(logits: Array) -> Array:
    priors = jax.nn.softmax(logits)
    # A loss may be infinitely steep in a zero prior, and 0 · inf would spoil every logit.
    return jnp.where(priors == 0, 0.0, priors)


@jax.jit
def _length(logarithm: Array) -> Array:
    most = -math.log(2 * float(jnp.finfo(logarithm.dtype).tiny))
    return checks.nan_unless(checks.is_finite(logarithm), jnp.exp(jnp.clip(logarithm, -most, most)))
