"""Tomlinson-Harashima precoding over time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.numerics import arrays, checks
from modjax._core.numerics.complex_parts import is_complex, joined, parts
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.labelled_axes import axes_of, common_axes
from modjax._core.numerics.types import AnyArray, ArrayLike, EitherArray
from modjax._core.wrapped.circle import exact_wrap
from modjax._core.wrapped.integers import as_points


def precode(
    x: ArrayLike, taps: ArrayLike, delta: ArrayLike, history: ArrayLike | None = None
) -> Array:
    """Cancel a channel's intersymbol interference at the transmitter, without raising the peak.

    vₙ = (xₙ - Σₖ₌₁ hₖ vₙ₋ₖ) mod Δ

    After the channel Σₖ hₖ vₙ₋ₖ + wₙ, a modulo receiver sees (xₙ + wₙ) mod Δ. Derivatives hold the
    number of turns fixed, so they pass through the filter 1/H(z), and grow with the length of `x`
    unless the channel has minimum phase.

    Args:
        x: Real or complex symbols, shape (..., N), with time last.
        taps: The monic impulse response h, real or complex, shape (..., L), with h₀ = 1. For any
            other channel, use the `feedback` of `thp.design_filters`.
        delta: The modulus Δ, shape (...).
        history: The outputs so far, shape (..., any length), with the latest last. Only the last
            L - 1 matter, and before them the channel was at rest. A stream precoded in pieces is
            the same, bit for bit, as in one call.

    Returns:
        v, shape (..., N), complex if any argument is. Each part lies in [-Δ/2, Δ/2).

    >>> mj.precode([3.0, -3.0, 1.0], taps=[1.0, 0.5], delta=8.0).tolist()
    [3.0, 3.5, -0.75]
    >>> mj.precode([1.0], taps=[1.0, 0.5], delta=8.0, history=[3.0, 3.5]).tolist()
    [-0.75]
    """
    if hasattr(taps, "feedback"):
        raise ValueError("taps must be an array; of a design, pass filters.feedback")
    common_axes(
        x=axes_of(x, 1), taps=axes_of(taps, 1), delta=axes_of(delta), history=axes_of(history, 1)
    )
    (x, taps, exact_delta), dtype = checks.as_numbers(["x", "taps"], x=x, taps=taps, delta=delta)
    # The history has no say in the precision, which must be that of one call.
    history = np.zeros(0) if history is None else arrays.read("history", history, True)
    taps, delta, history = (arrays.cast(array, dtype) for array in (taps, exact_delta, history))
    for name, stream in (("x", x), ("history", history)):
        if stream.ndim == 0:
            raise ValueError(f"{name} must have shape (..., N) with time last, got a scalar")
    require_taps(taps)
    checks.common_shape(
        x=x.shape[:-1], taps=taps.shape[:-1], delta=delta.shape, history=history.shape[:-1]
    )
    rule = "begin with 1 (for any other channel, take the feedback of thp.design_filters)"
    checks.require("taps", taps, _is_monic, rule)
    checks.require_positive("delta", delta)
    checks.require_finite("history", history)
    x = as_points("x", x, exact_delta[..., None], dtype)
    forgotten = max(0, history.shape[-1] - (taps.shape[-1] - 1))
    return _precode(x, taps, delta[..., None], history[..., forgotten:])


def require_taps(taps: AnyArray) -> None:
    if taps.ndim == 0 or taps.shape[-1] == 0:
        raise ValueError(f"taps must have shape (..., L) with L ≥ 1, got {taps.shape}")
    checks.require_finite("taps", taps)


def _is_monic(taps: EitherArray) -> EitherArray:
    return abs(taps[..., 0] - 1) <= 1e-6


@entry_point()
def _precode(x: Array, taps: Array, delta: Array, history: Array) -> Array:
    batch = jnp.broadcast_shapes(*(a.shape[:-1] for a in (x, taps, delta, history)))
    if any(map(is_complex, (x, taps, history))):
        x, history = (lax.complex(a.real, a.imag) for a in (x, history))
    x, taps, history = (jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in (x, taps, history))
    echoes, delta = parts(taps[..., 1:]), delta[..., 0]

    def send(recent: list[Array], symbol: list[Array]) -> tuple[list[Array], list[Array]]:
        heard = _interference(echoes, recent)
        sent = [exact_wrap(a - b, delta) for a, b in zip(symbol, heard, strict=True)]
        pairs = zip(sent, recent, strict=True)
        return [jnp.concatenate([new[..., None], old], -1)[..., :-1] for new, old in pairs], sent

    at_rest = jnp.zeros_like(history, shape=(*batch, taps.shape[-1] - 1 - history.shape[-1]))
    recent = jnp.concatenate([history[..., ::-1], at_rest], -1)
    _, sent = lax.scan(send, parts(recent), parts(jnp.moveaxis(x, -1, 0)))
    return checks.nan_unless(_is_monic(taps)[..., None], jnp.moveaxis(joined(sent), 0, -1))


def _interference(echoes: list[Array], recent: list[Array]) -> list[Array]:
    """Σₖ hₖ vₙ₋ₖ, with each number given as its `parts`."""
    if len(echoes) == 1:
        return [(echoes[0] * part).sum(-1) for part in recent]
    (a, b), (c, d) = echoes, recent
    return [(a * c).sum(-1) - (b * d).sum(-1), (a * d).sum(-1) + (b * c).sum(-1)]
