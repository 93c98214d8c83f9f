"""Tomlinson-Harashima precoding."""

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics import arrays, checks
from modjax._core.numerics.labelled_axes import axes_of, common_axes
from modjax._core.numerics.meshes import entry_point
from modjax._core.numerics.types import ArrayLike, EitherArray
from modjax._core.wrapped.circle import exact_wrap
from modjax._core.wrapped.integers import as_points


def precode(x: ArrayLike, taps: ArrayLike, delta: ArrayLike) -> Array:
    """Cancel a channel's intersymbol interference at the transmitter, without raising the peak.

    vₙ = (xₙ - Σₖ₌₁ hₖ vₙ₋ₖ) mod Δ

    After the channel Σₖ hₖ vₙ₋ₖ + wₙ, a modulo receiver sees (xₙ + wₙ) mod Δ. The channel starts
    at rest. Derivatives hold the number of turns fixed, so they pass through the filter 1/H(z), and
    grow with the length of `x` unless the channel has minimum phase.

    Args:
        x: Symbols, shape (..., N), with time last.
        taps: The monic impulse response h, shape (..., L), with h₀ = 1.
        delta: The modulus Δ, shape (...).

    Returns:
        v in [-Δ/2, Δ/2), shape (..., N).

    >>> mj.precode([3.0, -3.0, 1.0], taps=[1.0, 0.5], delta=8.0).tolist()
    [3.0, 3.5, -0.75]
    """
    common_axes(x=axes_of(x, 1), taps=axes_of(taps, 1), delta=axes_of(delta))
    (x, taps, exact_delta), dtype = checks.as_numbers(x=x, taps=taps, delta=delta)
    taps, delta = (arrays.cast(array, dtype) for array in (taps, exact_delta))
    if x.ndim == 0:
        raise ValueError("x must have shape (..., N) with time last, got a scalar")
    if taps.ndim == 0 or taps.shape[-1] == 0:
        raise ValueError(f"taps must have shape (..., L) with L ≥ 1, got {taps.shape}")
    checks.common_shape(x=x.shape[:-1], taps=taps.shape[:-1], delta=delta.shape)
    checks.require_finite("taps", taps)
    checks.require("taps", taps, _is_monic, "begin with 1 (divide them by the first)")
    checks.require_positive("delta", delta)
    return _precode(as_points("x", x, exact_delta[..., None], dtype), taps, delta[..., None])


def _is_monic(taps: EitherArray) -> EitherArray:
    return abs(taps[..., 0] - 1) <= 1e-6


@entry_point()
def _precode(x: Array, taps: Array, delta: Array) -> Array:
    delta = delta[..., 0]
    batch = jnp.broadcast_shapes(x.shape[:-1], taps.shape[:-1], delta.shape)
    x, taps = (jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in (x, taps))
    echoes = taps[..., 1:]

    def send(history: Array, symbol: Array) -> tuple[Array, Array]:
        sent = exact_wrap(symbol - (echoes * history).sum(-1), delta)
        return jnp.concatenate([sent[..., None], history], -1)[..., :-1], sent

    _, sent = lax.scan(send, jnp.zeros_like(echoes), jnp.moveaxis(x, -1, 0))
    return checks.nan_unless(_is_monic(taps)[..., None], jnp.moveaxis(sent, 0, -1))
