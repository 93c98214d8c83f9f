"""Polynomial forms of functions that XLA computes slowly on a CPU."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.tuned.compiler_hints import larger


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Σ cₙxⁿ by Horner's rule, unrolled so that it fuses."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # Differentiating Horner's steps one by one would store each, and be slow to compile.
    derivative = tuple(n * c for n, c in enumerate(coefficients))[1:] or (0.0,)
    return polynomial(coefficients, *primals), polynomial(derivative, *primals) * tangents[0]


def _in_chains(chains: int, coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial split by even and odd terms, which a processor can work on side by side."""
    if chains == 1:
        return polynomial(coefficients, x)
    even, odd = (_in_chains(chains // 2, coefficients[first::2], x * x) for first in (0, 1))
    return even + x * odd


def _fitted(
    function: Callable[[Any], Any], degree: int, low: float, high: float
) -> tuple[float, ...]:
    """Chebyshev interpolation, which is nearly the best polynomial of its degree."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef))


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """ln x for normal, positive x. In float32 it skips the special cases."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    # Split x into 2ᵉ(1 + m), with 1 + m between 1/√2 and √2.
    least = np.float32(math.sqrt(0.5))
    bits = lax.bitcast_convert_type(x, jnp.int32) - least.view(np.int32)
    m = lax.bitcast_convert_type((bits & (2**23 - 1)) + least.view(np.int32), jnp.float32) - 1
    quotient = _fitted(lambda t: np.log1p(t) / t, 8, math.sqrt(0.5) - 1, math.sqrt(2) - 1)
    return (bits >> 23).astype(jnp.float32) * math.log(2) + m * _in_chains(2, quotient, m)


quick_log.defjvps(lambda tangent, _, x: tangent * (1 / x))


@jax.custom_jvp
def quick_exp(x: Array) -> Array:
    """eˣ for x ≤ 0, to full precision. XLA's own is slower: it divides, and guards both ends."""
    x = jnp.maximum(x, (1 - jnp.finfo(x.dtype).maxexp) * math.log(2))
    # Split x into n ln 2 + r, with ln 2 in two parts so that the first product is exact.
    n = jnp.round(x * (1 / math.log(2)))
    r = (x - n * 0.693145751953125) - n * 1.4286068203094173e-06
    terms = range(1, 14 if x.dtype == jnp.float64 else 8)
    series = 1 + r * _in_chains(4, tuple(1 / math.factorial(k) for k in terms), r)
    return series * _from_exponent(n)


quick_exp.defjvps(lambda tangent, value, _: tangent * value)


@jax.custom_jvp
def quick_exp2(x: Array) -> Array:
    """2ˣ where it does not overflow, which is quicker than `quick_exp`."""
    x = _above_underflow(x)
    n = jnp.round(x)
    return exp2_of_fraction(x - n) * _from_exponent(n)


@jax.custom_jvp
def power_of_two(n: Array) -> Array:
    """`quick_exp2` for floats that hold whole numbers. It is exact."""
    return _from_exponent(_above_underflow(n))


quick_exp2.defjvps(lambda tangent, value, _: tangent * (value * math.log(2)))
power_of_two.defjvps(lambda tangent, value, _: tangent * (value * math.log(2)))


def exp2_of_fraction(x: Array) -> Array:
    """2ˣ for |x| ≤ ½."""
    degree = 11 if x.dtype == jnp.float64 else 5
    quotient = _fitted(lambda t: np.expm1(t * math.log(2)) / t, degree, -0.5, 0.5)
    return _in_chains(4, (1.0, *quotient), x)


def _above_underflow(exponent: Array) -> Array:
    return larger(jnp.full_like(exponent, 1 - jnp.finfo(exponent.dtype).maxexp), exponent)


def _from_exponent(n: Array) -> Array:
    """2ⁿ, and 0 for the exponent of subnormal numbers."""
    info = jnp.finfo(n.dtype)
    # Adding 2^nmant leaves the exponent of 2ⁿ in the lowest bits.
    bits = lax.bitcast_convert_type(n + (2.0**info.nmant + (info.maxexp - 1)), f"int{info.bits}")
    return lax.bitcast_convert_type(bits << info.nmant, n.dtype)


def reciprocal_near_one(x: Array) -> Array:
    """1/x for x from ¾ to 2, by Newton's method. XLA would store a quotient, where this fuses."""
    result = 1.6225 - 0.59 * x
    for _ in range(4 if x.dtype == jnp.float64 else 3):
        result *= 2 - x * result
    return result


def quick_cos_sin_pi(x: Array) -> tuple[Array, Array]:
    """cos(πx) and sin(πx) for |x| ≤ ½, to float32's absolute precision."""
    cosine = _fitted(lambda t: np.cos(np.pi * np.sqrt(t)), 4, 0, 0.25)
    sine = _fitted(lambda t: np.pi * np.sinc(np.sqrt(t)), 4, 0, 0.25)
    return polynomial(cosine, x * x), x * polynomial(sine, x * x)


def sin_pi(x: Array) -> Array:
    """sin(πx) for |x| ≤ ½."""
    terms = range(11 if x.dtype == jnp.float64 else 6)
    taylor = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in terms)
    return x * polynomial(taylor, x * x)


@jax.custom_jvp
def log1p_difference(a: Array, b: Array) -> Array:
    """ln(1 + a) - ln(1 + b) = 2 artanh((a - b)/(2 + a + b)), where the ratio is from ½ to 2."""
    s = (a - b) * (1 / (2 + a + b))  # XLA ends a fusion at a quotient that is used twice.
    terms = range(16 if s.dtype == jnp.float64 else 8)
    return s * _in_chains(4, tuple(2 / (2 * n + 1) for n in terms), s * s)


@log1p_difference.defjvp
def _log1p_difference_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return log1p_difference(a, b), da / (1 + a) - db / (1 + b)
