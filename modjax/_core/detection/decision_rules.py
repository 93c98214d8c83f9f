"""Hard decisions by a receiver that knows its link."""

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.detection.soft_outputs import binary_evidence, evidence, log_odds
from modjax._core.link.link import Link, assemble
from modjax._core.numerics.logspace import safe_log
from modjax._core.wrapped.density_series import deciding_sigma


def map_decision(link: Link, y: Array) -> Array:
    """argmaxᵢ πᵢ f(y - hᵢ), the paper's δ_π0, for a link aligned with `y`."""
    link, y = lax.stop_gradient((link, y))
    link = assemble(link.symbols, link.priors, link.delta, deciding_sigma(link.delta, link.sigma))
    if link.order == 2:
        return (binary_evidence(link, y) + log_odds(link.priors) < 0).astype(jnp.int32)
    # Equal priors must add exactly 0, or they would round away the evidence of a poor channel.
    log_priors = safe_log(link.priors)
    handicap = log_priors - log_priors.max(-1, keepdims=True)
    return jnp.argmax(evidence(link, y) + handicap, -1).astype(jnp.int32)
