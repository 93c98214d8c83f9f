"""The probability that wrapped noise lands on an arc: a difference of the paper's Φ."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from modjax._core.numerics.libraries import (
    cases,
    custom_jvp,
    erfc,
    namespace,
    stop_gradient,
    total,
    traced_once,
)
from modjax._core.numerics.logspace import weighted_sum
from modjax._core.numerics.quadrature import gauss_legendre
from modjax._core.wrapped import density
from modjax._core.wrapped.circle import centred

_FAR_TAIL = 8.0
_SHORT_ARC_NODES = 7
_SQRT_2PI = math.sqrt(2 * math.pi)


@traced_once
def log_arc_probability(
    start: Array, stop: Array, width: Array, delta: Array, sigma: Array
) -> Array:
    """ln P(w mod Δ lies on the arc that runs up from `start` to `stop`).

    Each end is given modulo Δ, so that whichever is near the mean keeps its precision. `width`
    only has to tell an almost empty arc from an almost whole circle. Ranks must be equal.
    """
    return _log_probability(*_centred_arc(start, stop, width, delta, sigma))


def _centred_arc(
    start: Array, stop: Array, width: Array, delta: Array, sigma: Array
) -> list[Array]:
    xp = namespace(start, stop, width, delta, sigma)
    start, stop, width, *_ = xp.broadcast_arrays(start, stop, width, delta, sigma)
    return [centred(xp.stack([start, stop]), delta[None]), stop_gradient(width), delta, sigma]


def log_probability_of_any_arc(
    start: Array, stop: Array, width: Array, delta: Array, sigma: Array
) -> Array:
    """`log_arc_probability`, also for an arc so short that its ends cancel."""
    xp = namespace(start, stop, width, delta, sigma)
    start, stop, width, delta, sigma = xp.broadcast_arrays(start, stop, width, delta, sigma)
    origin = centred(start, delta)
    # Over a short arc, the density changes by a factor of about e at most.
    short = (width / sigma * (xp.abs(origin) / sigma + 1) < 1) & (width < delta / 8) & (width > 0)

    def by_quadrature() -> Array:
        length = xp.where(short, width, xp.minimum(sigma, delta))
        nodes, weights = gauss_legendre(origin, length, _SHORT_ARC_NODES)
        logs = density.log_relative_density(nodes, delta[None], sigma[None])
        shares = stop_gradient(weights / length[None])
        return weighted_sum(logs, shares, 0).log() + (xp.log(length) - xp.log(delta))

    by_ends = functools.partial(log_arc_probability, start, stop, width, delta, sigma)
    return cases(short, by_quadrature, by_ends)


class Arc(NamedTuple):
    """ln P of an arc, and its slopes in the start and stop (two rows), in Δ and in σ."""

    log: Array
    ends: Array
    """Within Δ/2 of 0. The other slopes hold these still."""
    in_ends: Array
    in_delta: Array
    in_sigma: Array


def arc_with_slopes(start: Array, stop: Array, width: Array, delta: Array, sigma: Array) -> Arc:
    """`log_arc_probability`, with its derivatives."""
    return _with_slopes(*_centred_arc(start, stop, width, delta, sigma))


@traced_once
def _with_slopes(ends: Array, width: Array, delta: Array, sigma: Array) -> Arc:
    """dP = [f dx + σ f′ dσ - (x f + σ² f′) dΔ/Δ] between the ends.

    The second term is the heat equation, and the third says that P has no unit.
    """
    xp = namespace(ends, delta, sigma)
    nearest, mantissa, constant = _probability(ends, width, delta, sigma)
    value = _logarithm(nearest, mantissa, constant, sigma, width >= delta)
    delta, sigma, nearest = delta[None], sigma[None], nearest[None]
    narrow, image_sigma, series_sigma = density.regimes(delta, sigma)

    distance = xp.where(xp.abs(ends) < nearest, nearest, xp.abs(ends))  # Less only on an empty arc.
    leading = xp.exp(_log_fall(nearest, distance, image_sigma)) / (_SQRT_2PI * image_sigma)
    f = xp.where(narrow, leading, 1 / delta) * (1 + density.correction(xp.abs(ends), delta, sigma))
    share = xp.where(constant[None], 0.0, f / mantissa[None])

    # For narrow noise, the Gaussian's part of f′ cancels x f exactly, so both are left out.
    sigma = xp.where(narrow, sigma, series_sigma)
    further = sigma * density.further_score(ends, delta, sigma)
    in_sigma = further - xp.where(narrow, ends / image_sigma, 0.0)
    in_delta = -(sigma * further + xp.where(narrow, 0.0, ends)) / delta
    share = share * np.array([-1, 1], ends.dtype).reshape(2, *[1] * width.ndim)
    return Arc(value, ends, share, total(share * in_delta), total(share * in_sigma))


def _derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    arc, (ends, _, delta, sigma) = _with_slopes(*primals), tangents
    return arc.log, (arc.in_ends * ends).sum(0) + arc.in_delta * delta + arc.in_sigma * sigma


@custom_jvp(_derivative)
def _log_probability(ends: Array, width: Array, delta: Array, sigma: Array) -> Array:
    return _logarithm(*_probability(ends, width, delta, sigma), sigma, width >= delta)


def _logarithm(
    nearest: Array, mantissa: Array, constant: Array, sigma: Array, whole: Array
) -> Array:
    xp = namespace(nearest, mantissa)
    log_mass = xp.where(constant, -xp.inf, xp.log(mantissa) - (nearest / sigma) ** 2 / 2)
    return xp.where(whole, 0.0, log_mass)


@traced_once
def _probability(
    ends: Array, width: Array, delta: Array, sigma: Array
) -> tuple[Array, Array, Array]:
    """d and m in P = m · exp(-d²/2σ²), which cannot underflow; and where P is just 0 or 1.

    d is the distance from the mean to the arc. `ends` has the start and the stop in its rows.
    """
    xp = namespace(ends, delta, sigma)
    laps = xp.rint(stop_gradient((width - (ends[1] - ends[0])) / delta))
    narrow, image_sigma, series_sigma = density.regimes(delta, sigma)
    passed = (ends >= 0).astype(ends.dtype)
    holds_mean = laps + (passed[1] - passed[0])
    to_start, to_stop = xp.abs(ends)
    nearest = xp.where(to_start < to_stop, to_start, to_stop)
    nearest = xp.where(narrow & (holds_mean <= 0), nearest, 0.0)
    mantissa = cases(
        narrow,
        lambda: holds_mean + _by_images(ends, nearest, delta, image_sigma),
        lambda: laps + _by_fourier_series(ends, delta, series_sigma),
    )
    constant = (width <= 0) | (width >= delta) | (mantissa <= 0)
    return nearest, xp.where(constant, 1.0, mantissa), constant


def _by_images(ends: Array, nearest: Array, delta: Array, sigma: Array) -> Array:
    """Σₖ Q((start + kΔ)/σ) - Q((stop + kΔ)/σ), from the tails alone, times exp(nearest²/2σ²)."""
    xp = namespace(ends, delta, sigma)
    k = np.array(density.IMAGES, ends.dtype).reshape(-1, *[1] * ends.ndim)
    images = ends[None] + k * delta[None, None]
    tails = _scaled_tail(xp.abs(images), nearest[None, None], sigma[None, None])
    beyond_start, beyond_stop = xp.where(images < 0, -tails, tails).sum(0)
    return beyond_start - beyond_stop


def _by_fourier_series(ends: Array, delta: Array, sigma: Array) -> Array:
    """[x/Δ + Σ ρ^(n²) sin(2πnx/Δ) / πn] between the ends."""
    xp, turns = namespace(ends, delta, sigma), ends / delta[None]
    n = np.array(density.HARMONICS, ends.dtype).reshape(-1, *[1] * ends.ndim)
    decay = density.harmonic(n, delta[None, None], sigma[None, None])
    waves = total(decay * xp.sin(2 * math.pi * n * turns[None]) / (math.pi * n))
    return (turns[1] - turns[0]) + (waves[1] - waves[0])


def _log_fall(nearest: Array, distance: Array, sigma: Array) -> Array:
    """ln N(distance)/N(nearest). Lengths are subtracted first, so equal ones have no slope in σ."""
    scale = 1 / sigma
    return ((nearest - distance) * scale) * ((nearest + distance) * scale) / 2


def _scaled_tail(distance: Array, nearest: Array, sigma: Array) -> Array:
    """Q(distance/σ) · exp(nearest²/2σ²), for distance ≥ nearest ≥ 0."""
    xp, z = namespace(distance, nearest, sigma), distance / sigma
    far = z > _FAR_TAIL
    bulk = erfc(xp.where(far, 0.0, z) / math.sqrt(2)) / 2
    # JAX's erfcx returns 0 at some arguments, and its log_ndtr is short of float64 accuracy.
    mills = _mills_ratio(xp.where(far, z, _FAR_TAIL)) / _SQRT_2PI
    exponent = _log_fall(nearest, xp.where(far, distance, 0.0), sigma)
    return xp.exp(exponent) * xp.where(far, mills, bulk)


def _mills_ratio(z: Array) -> Array:
    """Q(z)/φ(z) for z ≥ 8, by Laplace's continued fraction 1/(z + 1/(z + 2/(z + …)))."""
    inverse = 1 / z
    square = inverse * inverse
    top, bottom = (
        functools.reduce(lambda total, coefficient: total * square + coefficient, coefficients)
        for coefficients in _cleared_fraction(16 if z.dtype == np.float64 else 6)
    )
    return inverse * top / bottom


@functools.cache
def _cleared_fraction(depth: int) -> list[list[Any]]:
    """The fraction as a ratio of two polynomials in 1/z², highest power first."""
    numerator = denominator = np.polynomial.Polynomial([1.0])
    for n in range(depth, 0, -1):
        numerator, denominator = denominator, denominator + numerator * [0, n]
    return [p.coef[::-1].tolist() for p in (numerator, denominator)]
