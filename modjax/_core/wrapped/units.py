"""A unit of length in which neither a formula nor its derivatives leave the range of a float."""

import math

from jax import Array

from modjax._core.numerics.libraries import bitcast, namespace, stop_gradient


def relative_noise(snr_db: Array) -> Array:
    """σ over the rms of a signal that is uniform on the circle."""
    return namespace(snr_db).exp(-snr_db * (math.log(10) / 20))


def unit_scale(delta: Array, sigma: Array) -> Array:
    """The power of two that brings the smaller of Δ and σ into [1, 2), if the other then fits.

    Multiplying lengths by it rounds nothing, and it has no derivative.
    """
    xp = namespace(delta, sigma)
    delta, sigma = stop_gradient((delta, sigma))
    info = xp.finfo(delta.dtype)
    tiny = float(info.tiny)
    length = xp.maximum(xp.minimum(delta, sigma), xp.maximum(delta, sigma) * (64 * tiny))
    bits = bitcast(xp.minimum(xp.maximum(length, tiny), 1 / tiny), f"int{info.bits}")
    # A float of the opposite exponent, with no fraction.
    exponent = 2 * (info.maxexp - 1) - (bits >> info.nmant)
    return bitcast(exponent << info.nmant, delta.dtype)
