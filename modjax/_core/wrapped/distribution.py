"""The wrapped normal's functions in the user's own unit of length. Bad input gives NaN."""

from jax import Array

from modjax._core.numerics import checks
from modjax._core.numerics.libraries import (
    as_rounded,
    map_in_slices,
    namespace,
    stop_gradient,
    with_rank,
)
from modjax._core.wrapped import averages, density
from modjax._core.wrapped.arc_probability import log_probability_of_any_arc
from modjax._core.wrapped.units import unit_scale


def logpdf(x: Array, delta: Array, sigma: Array) -> Array:
    xp = namespace(x, delta, sigma)
    log_delta = xp.log(stop_gradient(delta))
    valid, _, delta, sigma, x = _rescaled(delta, sigma, x)
    motion = xp.log(delta) - xp.log(stop_gradient(delta))  # Zero, but for its derivatives.
    log_delta = with_rank(log_delta, x.ndim) + motion
    return checks.nan_unless(valid, density.log_relative_density(x, delta, sigma) - log_delta)


def pdf(x: Array, delta: Array, sigma: Array) -> Array:
    return namespace(x, delta, sigma).exp(logpdf(x, delta, sigma))


def cdf(x: Array, delta: Array, sigma: Array) -> Array:
    xp, (valid, _, delta, sigma, x) = namespace(x, delta, sigma), _rescaled(delta, sigma, x)
    x = xp.where(xp.abs(x) > delta, xp.sign(x) * delta, x)  # Rescaling may have overflowed.
    log_mass = log_probability_of_any_arc(-delta / 2, x, x + delta / 2, delta, sigma)
    return checks.nan_unless(valid, xp.exp(log_mass))


def score(x: Array, delta: Array, sigma: Array) -> Array:
    valid, scale, delta, sigma, x = _rescaled(delta, sigma, x)
    return checks.nan_unless(valid, density.score(x, delta, sigma) * scale)


def fisher_information(delta: Array, sigma: Array) -> Array:
    valid, scale, delta, sigma = _rescaled(delta, sigma)
    flat = delta.ravel(), sigma.ravel()
    each = map_in_slices(lambda some: averages.fisher_information(*some), flat, averages.NODES)
    return checks.nan_unless(valid, as_rounded(each.reshape(scale.shape) * scale) * scale)


def log_arc_probability(
    width: Array, start: Array, end: Array, delta: Array, sigma: Array
) -> Array:
    valid, _, delta, sigma, start, end, width = _rescaled(delta, sigma, start, end, width)
    log_mass = log_probability_of_any_arc(start, end, width, delta, sigma)
    return checks.nan_unless(valid & is_arc(width, start, end, delta), log_mass)


def is_arc(width: Array, start: Array, end: Array, delta: Array) -> Array:
    """A whole circle may be too long by the rounding of start + Δ."""
    eps = float(namespace(width).finfo(width.dtype).eps)
    return (width >= 0) & (width - delta <= eps * abs(start) + eps * abs(end) + eps * delta)


def _rescaled(delta: Array, sigma: Array, *positions: Array) -> list[Array]:
    """Whether the arguments are valid, their `unit_scale`, and each times that, in equal ranks."""
    rank = max(x.ndim for x in (delta, sigma, *positions))
    delta, sigma, *others = (with_rank(x, rank) for x in (delta, sigma, *positions))
    valid = checks.is_positive(delta) & checks.is_positive(sigma)
    for position in others:
        valid = valid & checks.is_finite(position)
    scale = unit_scale(delta, sigma)
    return [valid, scale, *(length * scale for length in (delta, sigma, *others))]
