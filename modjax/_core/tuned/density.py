"""The density's series from one exponential and one polynomial for each point."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics.stand_ins import stands_in_for
from modjax._core.tuned.polynomials import log1p_difference, quick_exp, sin_pi
from modjax._core.wrapped import density

stands_in_for(density.log1p_difference)(log1p_difference)


@stands_in_for(density.correction)
@jax.jit
def correction(distance: Array, delta: Array, sigma: Array) -> Array:
    narrow, image_sigma, series_sigma = density.regimes(delta, sigma)
    return jnp.where(
        narrow, _images(distance, delta, image_sigma), _harmonics(distance, delta, series_sigma)
    )


@stands_in_for(density.correction_slope)
@jax.jit
def correction_slope(distance: Array, delta: Array, sigma: Array) -> Array:
    along = jnp.ones_like(distance)
    return jax.jvp(lambda x: correction(x, delta, sigma), (distance,), (along,))[1]


def _harmonics(distance: Array, delta: Array, sigma: Array) -> Array:
    """By Chebyshev's recurrence for cos nθ."""
    rho = jnp.exp(-2 * math.pi**2 * (sigma / delta) ** 2)
    wave = step = 2 - 4 * sin_pi(distance * (1 / delta)) ** 2
    previous, total = jnp.full_like(wave, 2.0), rho * wave
    for n in density.HARMONICS[1:]:
        previous, wave = wave, step * wave - previous
        total += rho ** (n * n) * wave
    return total


def _images(distance: Array, delta: Array, sigma: Array) -> Array:
    """Each image is a power of the nearest two, times a power of their product q."""
    to_seam = delta / 2 - distance
    to_seam -= lax.stop_gradient(jnp.where(to_seam < 0, to_seam, 0.0))  # Rounding may overshoot.
    rate = -density.steepness(delta, sigma)
    near, q = quick_exp(rate * to_seam), jnp.exp(rate * delta)
    # The farther of the two is below √q, and often negligible.
    far = q * (1 / jnp.where(q > float(jnp.finfo(q.dtype).eps) ** 2.5, near, 1.0))
    return near * (1 + near * (q + near * q**3)) + far * (1 + far * (q + far * q**3))
