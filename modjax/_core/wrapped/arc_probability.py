"""The probability that wrapped noise lands on an arc: a difference of the paper's Φ."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.numerics.logspace import weighted_sum
from modjax._core.numerics.polynomials import polynomial
from modjax._core.numerics.quadrature import gauss_legendre
from modjax._core.wrapped import density_series
from modjax._core.wrapped.circle import offset

_FAR_TAIL = 8.0
_SHORT_ARC_NODES = 7


def log_arc_probability(
    start: Array, stop: Array, width: Array, delta: Array, sigma: Array
) -> Array:
    """ln P(w mod Δ lies on the arc that runs up from `start` to `stop`).

    Each end is given modulo Δ, so that whichever is near the mean keeps its precision. `width`
    only has to tell an almost empty arc from an almost whole circle.
    """
    start, stop, width, delta, sigma = jnp.broadcast_arrays(start, stop, width, delta, sigma)
    ends = offset(jnp.stack([start, stop]), jnp.zeros((), delta.dtype), delta[None])
    laps = jnp.round(lax.stop_gradient((width - (ends[1] - ends[0])) / delta))
    narrow, image_sigma, series_sigma = density_series.regimes(delta, sigma)

    exponent, tails = _by_images(ends, laps, delta, image_sigma)
    mantissa = jnp.where(narrow, tails, _by_fourier_series(ends, laps, delta, series_sigma))
    empty = (width <= 0) | (mantissa <= 0)
    log_mass = jnp.where(narrow, exponent, 0.0) + jnp.log(jnp.where(empty, 1.0, mantissa))
    return jnp.where(width >= delta, 0.0, jnp.where(empty, -jnp.inf, log_mass))


def log_probability_of_any_arc(
    start: Array, stop: Array, width: Array, delta: Array, sigma: Array
) -> Array:
    """`log_arc_probability`, also for an arc so short that its ends cancel."""
    start, stop, width, delta, sigma = jnp.broadcast_arrays(start, stop, width, delta, sigma)
    origin = offset(start, jnp.zeros_like(start), delta)
    # Over a short arc, the density changes by a factor of about e at most.
    short = (width / sigma * (jnp.abs(origin) / sigma + 1) < 1) & (width < delta / 8) & (width > 0)
    length = jnp.where(short, width, jnp.minimum(sigma, delta))
    nodes, weights = gauss_legendre(origin, length, _SHORT_ARC_NODES)
    logs = density_series.log_relative_density(nodes, delta[None], sigma[None])
    shares = lax.stop_gradient(weights / length[None])
    by_quadrature = weighted_sum(logs, shares, 0).log() + (jnp.log(length) - jnp.log(delta))
    return jnp.where(short, by_quadrature, log_arc_probability(start, stop, width, delta, sigma))


def _by_images(ends: Array, laps: Array, delta: Array, sigma: Array) -> tuple[Array, Array]:
    """Σₖ Q((start + kΔ)/σ) - Q((stop + kΔ)/σ) as exponent and mantissa, from the tails alone."""
    holds_mean = laps + jnp.where(ends[1] < 0, 0, 1).astype(laps.dtype)
    holds_mean -= jnp.where(ends[0] < 0, 0, 1).astype(laps.dtype)

    k = np.arange(-density_series.IMAGES, density_series.IMAGES + 1, dtype=ends.dtype)
    z = (ends[None] + k.reshape(-1, *[1] * ends.ndim) * delta[None, None]) / sigma[None, None]
    to_start, to_stop = jnp.abs(z[density_series.IMAGES])
    nearest = jnp.where(holds_mean > 0, 0.0, jnp.where(to_start < to_stop, to_start, to_stop))
    tails = _scaled_tail(jnp.abs(z), nearest[None, None])
    beyond_start, beyond_stop = jnp.where(z < 0, -tails, tails).sum(0)
    return -(nearest**2) / 2, holds_mean + (beyond_start - beyond_stop)


def _by_fourier_series(ends: Array, laps: Array, delta: Array, sigma: Array) -> Array:
    """[x/Δ + Σ ρ^(n²) sin(2πnx/Δ) / πn] between the ends."""
    turns = ends / delta[None]
    n = np.arange(1, density_series.HARMONICS + 1, dtype=ends.dtype).reshape(-1, *[1] * ends.ndim)
    decay = jnp.exp(n**2 * density_series.log_rho(delta, sigma)[None, None])
    waves = (decay * jnp.sin(2 * math.pi * n * turns[None]) / (math.pi * n)).sum(0)
    return laps + (turns[1] - turns[0]) + (waves[1] - waves[0])


def _scaled_tail(z: Array, nearest: Array) -> Array:
    """Q(z) · exp(nearest²/2), for z ≥ nearest ≥ 0."""
    far = z > _FAR_TAIL
    bulk = lax.erfc(jnp.where(far, 0.0, z) / math.sqrt(2)) / 2
    # JAX's erfcx returns 0 at some arguments, and its log_ndtr is short of float64 accuracy.
    mills = _mills_ratio(jnp.where(far, z, _FAR_TAIL)) / math.sqrt(2 * math.pi)
    exponent = jnp.where(far, (nearest - z) * (nearest + z), nearest**2) / 2
    return jnp.exp(exponent) * jnp.where(far, mills, bulk)


def _mills_ratio(z: Array) -> Array:
    """Q(z)/φ(z) for z ≥ 8, by Laplace's continued fraction 1/(z + 1/(z + 2/(z + …)))."""
    # Cleared of its divisions, the fraction is a ratio of polynomials in 1/z².
    numerator = denominator = np.polynomial.Polynomial([1.0])
    for depth in range(16 if z.dtype == jnp.float64 else 6, 0, -1):
        numerator, denominator = denominator, denominator + numerator * [0, depth]
    inverse = 1 / z
    top, bottom = (polynomial(tuple(p.coef.tolist()), inverse**2) for p in (numerator, denominator))
    return inverse * top / bottom
