"""The wrapped normal density, the paper's f_W^Δ.

It is a sum of Gaussian images when the noise is narrow, and a Fourier series when it is wide.
Either way it is a leading term times (1 + correction), and ratios cancel the leading terms exactly.
Arguments must have equal ranks, or be scalars.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics.polynomials import log1p_difference, quick_exp, sin_pi
from modjax._core.wrapped.circle import offset, offset_sum

SWITCH = 1 / 3
"""The σ/Δ at which the series changes. There, the first term left out of either is below 1e-23."""
IMAGES = 3
HARMONICS = 4
_BEYOND_NOISE = 9.3
"""In σ. Nearer offsets add precisely enough, and a simulation's counts depend on how they round."""
LOG_SQRT_2PI = math.log(2 * math.pi) / 2


def regimes(delta: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Whether the noise is narrow, then a σ that is safe for the images and one for the series."""
    narrow = sigma < SWITCH * delta
    image_sigma = jnp.where(narrow, sigma, SWITCH * delta)
    series_sigma = jnp.where(narrow | (sigma > 8 * delta), 8 * delta, sigma)
    return narrow, image_sigma, series_sigma


def log_rho(delta: Array, sigma: Array) -> Array:
    """ln ρ = -2π²σ²/Δ². The density's n-th Fourier coefficient is ρ^(n²)."""
    return -2 * math.pi**2 * (sigma / delta) ** 2


def _fourier_correction(distance: Array, delta: Array, sigma: Array) -> Array:
    """2 Σ ρ^(n²) cos(2πnx/Δ), by Poisson's summation formula and Chebyshev's recurrence."""
    rho = jnp.exp(log_rho(delta, sigma))
    wave = step = 2 - 4 * sin_pi(distance * (1 / delta)) ** 2
    previous, total = jnp.full_like(wave, 2.0), rho * wave
    for n in range(2, HARMONICS + 1):
        previous, wave = wave, step * wave - previous
        total += rho ** (n * n) * wave
    return total


def _image_correction(distance: Array, delta: Array, sigma: Array) -> Array:
    """Σ f(x + kΔ)/f(x) over 0 < |k| ≤ 3, from one exponential for each x."""
    to_seam = delta / 2 - distance
    to_seam -= lax.stop_gradient(jnp.where(to_seam < 0, to_seam, 0.0))  # Rounding may overshoot.
    rate = -jnp.minimum((delta / sigma) / sigma, jnp.finfo(sigma.dtype).max)  # Never inf · 0.
    near, q = quick_exp(rate * to_seam), jnp.exp(rate * delta)
    # The two nearest images multiply to q, so the farther is below √q and often negligible.
    far = q * (1 / jnp.where(q > float(jnp.finfo(q.dtype).eps) ** 2.5, near, 1.0))
    return near * (1 + near * (q + near * q**3)) + far * (1 + far * (q + far * q**3))


def correction(distance: Array, delta: Array, sigma: Array) -> Array:
    narrow, image_sigma, series_sigma = regimes(delta, sigma)
    return jnp.where(
        narrow,
        _image_correction(distance, delta, image_sigma),
        _fourier_correction(distance, delta, series_sigma),
    )


def log_relative_density(x: Array, delta: Array, sigma: Array) -> Array:
    """ln(Δ · f(x)): the density relative to a uniform one."""
    distance = jnp.abs(offset(x, jnp.zeros_like(x), delta))
    narrow, image_sigma, _ = regimes(delta, sigma)
    gaussian = jnp.log(delta / image_sigma) - LOG_SQRT_2PI - (distance / image_sigma) ** 2 / 2
    return jnp.where(narrow, gaussian, 0.0) + jnp.log1p(correction(distance, delta, sigma))


def score(x: Array, delta: Array, sigma: Array) -> Array:
    """d ln f / dx."""
    return jax.jvp(lambda at: log_relative_density(at, delta, sigma), (x,), (jnp.ones_like(x),))[1]


def noise_reach(delta: Array, sigma: Array) -> Array:
    """How far from 0 an average over the noise must go. Less than 1e-16 of it lies beyond 8.5σ."""
    return jnp.where(delta < 17 * sigma, delta / 2, 8.5 * sigma)


def log_likelihood_ratio(y: Array, h0: Array, h1: Array, delta: Array, sigma: Array) -> Array:
    """ln f(y - h0) / f(y - h1)."""
    d0, d1, spacing = offset(y, h0, delta), offset(y, h1, delta), offset(h0, h1, delta)
    # This is d1 - d0, free of their rounding errors, which would swamp a small spacing.
    difference = spacing + delta * jnp.round(lax.stop_gradient((d1 - d0 - spacing) * (1 / delta)))
    far = jnp.minimum(jnp.abs(d0), jnp.abs(d1)) > _BEYOND_NOISE * sigma
    total = jnp.where(far, offset_sum(y, h0, h1, d0 + d1, delta), d0 + d1)
    return log_density_ratio(d0, d1, difference, total, delta, sigma)


def log_density_ratio(
    d0: Array, d1: Array, difference: Array, total: Array, delta: Array, sigma: Array
) -> Array:
    """ln f(d0)/f(d1) for wrapped offsets, given d1 - d0 and d0 + d1 precisely."""
    narrow, image_sigma, _ = regimes(delta, sigma)
    scale = jnp.where(narrow, 1 / image_sigma, 0.0)
    gaussian = (difference * scale) * (total * scale) / 2
    return gaussian + log1p_difference(*(correction(jnp.abs(d), delta, sigma) for d in (d0, d1)))


def log_likelihoods(offsets: Array, delta: Array, sigma: Array) -> Array:
    """ln f at wrapped offsets, less a term that is common along the last axis."""
    distance = jnp.abs(offsets)
    nearest = lax.stop_gradient(distance).min(-1, keepdims=True)
    narrow, image_sigma, _ = regimes(delta, sigma)
    gaussian = ((nearest - distance) / image_sigma) * ((nearest + distance) / image_sigma) / 2
    return jnp.where(narrow, gaussian, 0.0) + jnp.log1p(correction(distance, delta, sigma))


def deciding_sigma(delta: Array, sigma: Array) -> Array:
    """σ, capped before likelihood ratios underflow into false ties.

    No decision changes: at the cap, every ratio is already closer to 1 than that of two different
    floats, so unequal priors decide alone and equal priors pick the nearest symbol.
    """
    cap = math.sqrt(-math.log(float(jnp.finfo(sigma.dtype).eps) / 64) / 2) / math.pi
    return jnp.where(sigma > cap * delta, cap * delta, sigma)
