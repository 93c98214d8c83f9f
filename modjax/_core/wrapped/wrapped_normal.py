"""The wrapped normal distribution as users call it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from modjax._core.numerics import checks
from modjax._core.numerics.types import ArrayLike
from modjax._core.wrapped.arc_probability import log_arc_probability
from modjax._core.wrapped.density_series import log_relative_density

_Formula = Callable[[Array, Array, Array], Array]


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
    return _checked_call(_logpdf, x, delta, sigma)


def pdf(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Array:
    """The density f(x) = Σₖ N(x + kΔ; 0, σ²). Arguments and shapes are those of `logpdf`.

    >>> print(f"{mj.wrapped_normal.pdf(0.3, delta=2.0, sigma=20.0):.4f}")
    0.5000
    """
    return jnp.exp(logpdf(x, delta, sigma))


def cdf(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Array:
    """The integral of f from -Δ/2 to `x`: 0 below the interval and 1 above it.

    Arguments and shapes are those of `logpdf`.

    >>> below = mj.wrapped_normal.cdf([-2.5, 0.0, 1.0, 2.5], delta=5.0, sigma=1.0)
    >>> print(np.array_str(below, precision=3))
    [0.    0.5   0.841 1.   ]
    """
    return _checked_call(_cdf, x, delta, sigma)


def _logpdf(x: Array, delta: Array, sigma: Array) -> Array:
    return log_relative_density(x, delta, sigma) - jnp.log(delta)


def _cdf(x: Array, delta: Array, sigma: Array) -> Array:
    return jnp.exp(log_arc_probability(-delta / 2, x, x + delta / 2, delta, sigma))


def _checked_call(formula: _Formula, x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Array:
    x, delta, sigma = checks.as_floats(x=x, delta=delta, sigma=sigma)
    checks.common_shape(x=x.shape, delta=delta.shape, sigma=sigma.shape)
    checks.require_finite("x", x)
    checks.require_positive("delta", delta)
    checks.require_positive("sigma", sigma)
    return _guarded(formula, x, delta, sigma)


@partial(jax.jit, static_argnums=0)
def _guarded(formula: _Formula, x: Array, delta: Array, sigma: Array) -> Array:
    x, delta, sigma = jnp.broadcast_arrays(x, delta, sigma)
    valid = checks.is_finite(x) & checks.is_positive(delta) & checks.is_positive(sigma)
    return checks.nan_unless(valid, formula(x, delta, sigma))
