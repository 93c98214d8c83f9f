"""A unit of length in which neither a formula nor its derivatives leave the range of a float."""

import jax.numpy as jnp
from jax import Array, lax


def unit_scale(delta: Array, sigma: Array) -> Array:
    """The power of two that brings the smaller of Δ and σ into [1, 2), if the other then fits.

    Multiplying lengths by it rounds nothing, and it has no derivative.
    """
    delta, sigma = lax.stop_gradient((delta, sigma))
    info = jnp.finfo(delta.dtype)
    tiny = float(info.tiny)
    length = jnp.maximum(jnp.minimum(delta, sigma), jnp.maximum(delta, sigma) * (64 * tiny))
    bits = lax.bitcast_convert_type(jnp.clip(length, tiny, 1 / tiny), f"int{info.bits}")
    # A float of the opposite exponent, with no fraction.
    exponent = 2 * (info.maxexp - 1) - (bits >> info.nmant)
    return lax.bitcast_convert_type(exponent << info.nmant, delta.dtype)
