"""The wrapped normal distribution as users call it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.draws.noise import normal
from modjax._core.numerics import arrays, checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.types import ArrayLike, EitherArray
from modjax._core.wrapped import density
from modjax._core.wrapped.arc_probability import log_probability_of_any_arc
from modjax._core.wrapped.circle import exact_wrap
from modjax._core.wrapped.integers import difference
from modjax._core.wrapped.units import unit_scale
from modjax._core.wrapped.wrap import checked_arguments


def logpdf(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Array:
    """The log density, accurate however far `x` is from the peak.

    ln f(x) = ln Σₖ N(x + kΔ; 0, σ²)

    Args:
        x: Any real values; the density has period Δ.
        delta: The modulus Δ.
        sigma: The standard deviation σ of the noise before it is wrapped.

    Returns:
        An array of the arguments' broadcast shape.

    >>> print(f"{mj.wrapped_normal.logpdf(0.3, delta=1.0, sigma=0.003):.2f}")
    -4995.11
    """
    return _logpdf(*checked_arguments(x=x, delta=delta, sigma=sigma))


def pdf(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Array:
    """The density f(x) = Σₖ N(x + kΔ; 0, σ²). Arguments and shapes are those of `logpdf`.

    >>> print(f"{mj.wrapped_normal.pdf(0.3, delta=2.0, sigma=20.0):.4f}")
    0.5000
    """
    return jnp.exp(logpdf(x, delta, sigma))


def cdf(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Array:
    """The integral of f from -Δ/2 to `x`: 0 below the interval and 1 above it.

    Arguments and shapes are those of `logpdf`. A difference of two values misses whatever lies
    across the seam, and any far tail: use `log_arc_probability` for the probability of an arc.

    >>> below = mj.wrapped_normal.cdf([-2.5, 0.0, 1.0, 2.5], delta=5.0, sigma=1.0)
    >>> print(np.array_str(below, precision=3))
    [0.    0.5   0.841 1.   ]
    """
    return _cdf(*checked_arguments(x=x, delta=delta, sigma=sigma, periodic=False))


def score(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Array:
    """The slope of the log density, d ln f / dx. Arguments and shapes are those of `logpdf`.

    It is -x/σ² near the peak of narrow noise, and returns to 0 at the seam.

    >>> print(f"{mj.wrapped_normal.score(1.0, delta=10.0, sigma=0.5):.3f}")
    -4.000
    """
    return _score(*checked_arguments(x=x, delta=delta, sigma=sigma))


def log_arc_probability(
    start: ArrayLike, end: ArrayLike, delta: ArrayLike, sigma: ArrayLike
) -> Array:
    """The log probability of an arc, however short it is or far out in the tail.

    ln P = ln ∫ f(x) dx from `start` to `end`

    Args:
        start: Where the arc begins; any real values.
        end: Where it ends, with 0 ≤ end - start ≤ Δ. It may cross the seam.
        delta: The modulus Δ.
        sigma: The standard deviation σ of the noise before it is wrapped.

    Returns:
        An array of the arguments' broadcast shape; -inf for an empty arc.

    >>> print(f"{np.exp(mj.wrapped_normal.log_arc_probability(2.5, 4.0, 2 * np.pi, 1.0)):.5f}")
    0.01731
    """
    *ends, delta, sigma = checked_arguments(start=start, end=end, delta=delta, sigma=sigma)
    width = difference(arrays.read("end", end), arrays.read("start", start), delta.dtype)
    if all(map(checks.is_local, (*ends, width, delta))):
        widths, *others = np.broadcast_arrays(width, *ends, delta)
        rule = "lie between 0 and delta (to cross the seam, let end pass delta/2)"
        checks.require("end - start", widths, lambda given: _is_arc(given, *others), rule)
    return _log_arc_probability(*ends, width, delta, sigma)


def sample(key: Array, shape: int | tuple[int, ...], delta: ArrayLike, sigma: ArrayLike) -> Array:
    """Draw wrapped noise, σz mod Δ, where z is standard normal with tails that reach 9σ.

    As with `modjax.transmit`, gradients are right only for a loss that is periodic in the result.

    Args:
        key: A JAX random key.
        shape: How many samples to draw for each Δ and σ.
        delta: The modulus Δ.
        sigma: The standard deviation σ of the noise before it is wrapped.

    Returns:
        Values in [-Δ/2, Δ/2), of `shape` followed by the broadcast shape of `delta` and `sigma`.

    >>> mj.wrapped_normal.sample(jax.random.key(0), 1000, delta=5.0, sigma=[0.5, 1.0]).shape
    (1000, 2)
    """
    lengths = checked_arguments(delta=delta, sigma=sigma)
    return _sample(checks.key(key), checks.sample_shape(shape), *lengths)


def _rescaled(delta: Array, sigma: Array, *positions: Array) -> list[Array]:
    """Whether the arguments are valid, their `unit_scale`, and each times that, in equal ranks."""
    rank = max(x.ndim for x in (delta, sigma, *positions))
    delta, sigma, *others = (lax.broadcast_to_rank(x, rank) for x in (delta, sigma, *positions))
    valid = checks.is_positive(delta) & checks.is_positive(sigma)
    for position in others:
        valid &= checks.is_finite(position)
    scale = unit_scale(delta, sigma)
    return [valid, scale, *(length * scale for length in (delta, sigma, *others))]


@entry_point()
def _logpdf(x: Array, delta: Array, sigma: Array) -> Array:
    log_delta = lax.stop_gradient(jnp.log(delta))
    valid, _, delta, sigma, x = _rescaled(delta, sigma, x)
    motion = jnp.log(delta) - lax.stop_gradient(jnp.log(delta))  # Zero, but for its derivatives.
    log_delta = lax.broadcast_to_rank(log_delta, x.ndim) + motion
    return checks.nan_unless(valid, density.log_relative_density(x, delta, sigma) - log_delta)


@entry_point()
def _cdf(x: Array, delta: Array, sigma: Array) -> Array:
    valid, _, delta, sigma, x = _rescaled(delta, sigma, x)
    x = jnp.where(jnp.abs(x) > delta, jnp.sign(x) * delta, x)  # Rescaling may have overflowed.
    log_mass = log_probability_of_any_arc(-delta / 2, x, x + delta / 2, delta, sigma)
    return checks.nan_unless(valid, jnp.exp(log_mass))


@entry_point()
def _score(x: Array, delta: Array, sigma: Array) -> Array:
    valid, scale, delta, sigma, x = _rescaled(delta, sigma, x)
    return checks.nan_unless(valid, density.score(x, delta, sigma) * scale)


def _is_arc(
    width: EitherArray, start: EitherArray, end: EitherArray, delta: EitherArray
) -> EitherArray:
    """A whole circle may be too long by the rounding of start + Δ."""
    eps = float(jnp.finfo(width.dtype).eps)
    return (width >= 0) & (width - delta <= eps * abs(start) + eps * abs(end) + eps * delta)


@entry_point()
def _log_arc_probability(
    start: Array, end: Array, width: Array, delta: Array, sigma: Array
) -> Array:
    valid, _, delta, sigma, start, end, width = _rescaled(delta, sigma, start, end, width)
    log_mass = log_probability_of_any_arc(start, end, width, delta, sigma)
    return checks.nan_unless(valid & _is_arc(width, start, end, delta), log_mass)


@entry_point(1, batch_last=True)
def _sample(key: Array, shape: tuple[int, ...], delta: Array, sigma: Array) -> Array:
    delta, sigma = (
        lax.expand_dims(x, range(len(shape))) for x in jnp.broadcast_arrays(delta, sigma)
    )
    # Wider noise is uniform to every digit, and would only lose its own digits in the wrap.
    spread = jnp.where(sigma > 2 * delta, 2 * delta, sigma)
    noise = normal(key, shape + delta.shape[len(shape) :], delta.dtype)
    return checks.nan_unless(checks.is_positive(sigma), exact_wrap(spread * noise, delta))
