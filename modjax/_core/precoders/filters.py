"""The receiver's and the precoder's filters for a channel with memory."""

from typing import NamedTuple

import numpy as np
from jax import Array

from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import times
from modjax._core.numerics.libraries import matmul, namespace, pick, places, stop_gradient
from modjax._core.numerics.matrices import adjoint, peak
from modjax._core.precoders.factors import norm, to_unit, triangulate
from modjax._core.wrapped.units import relative_noise


class Filters(NamedTuple):
    """The result of `design_filters`, for a channel of L taps.

    Attributes:
        feedforward: The receiver's filter, shape (..., length), to convolve with as it is.
        feedback: The monic taps for `precode`, shape (..., L). They are the response of the
            channel and `feedforward` together, from `delay` on.
        delay: How many samples late each symbol leaves `feedforward`, shape (...).
        snr_db: Δ²/12 over the power of the noise and interference that remain, shape (...).

    >>> filters = mj.thp.design_filters([2.0, 1.0], snr_db=60.0, length=4)
    >>> print(np.array_str(filters.feedback, precision=3), filters.delay, f"{filters.snr_db:.2f}")
    [1.  0.5] 3 66.02
    """

    feedforward: Array
    feedback: Array
    delay: Array
    snr_db: Array


def design_filters(taps: Array, snr_db: Array, length: int) -> Filters:
    """The finite MMSE design at its best delay."""
    xp, count = namespace(taps, snr_db), taps.shape[-1]
    batch = xp.broadcast_shapes(taps.shape[:-1], snr_db.shape)
    taps = xp.broadcast_to(taps, (*batch, count))
    size, noise = peak(taps, -1), xp.broadcast_to(relative_noise(snr_db), batch)[..., None]
    valid = checks.is_positive(size) & checks.is_positive(noise)
    scale = to_unit(size)
    channel, noise = _convolution_matrix(times(taps, scale), length), (noise * scale)[..., None]

    # Row d of Q points along the best filter for the delay d. None below length - 1 can be better,
    # since its filter could be shifted there.
    candidates = adjoint(triangulate(channel, noise)[1])[..., length - 1 :]
    candidates = times(candidates, to_unit(peak(candidates, -2)))
    delays = xp.broadcast_to(xp.arange(length - 1, length - 1 + count), (*batch, 1, count))
    _, cursors, errors = _responses(*stop_gradient((channel, noise, candidates)), delays)
    best = xp.argmax(abs(cursors) / xp.where(errors > 0, errors, 1), -1, keepdims=True)

    chosen, delay = pick(candidates, best), pick(delays, best)
    response, cursor, error = _responses(channel, noise, chosen, delay)
    later = delay[..., 0] + xp.broadcast_to(xp.arange(1, count), (*batch, count - 1))
    echoes = xp.where(later < length + count - 1, pick((response / cursor)[..., 0], later), 0)
    feedback = xp.concatenate([xp.ones_like(cursor[..., 0]), echoes], -1)
    return Filters(
        feedforward=checks.nan_unless(valid, times((chosen / cursor)[..., 0], scale)),
        feedback=checks.nan_unless(valid, feedback),
        delay=xp.where(valid, delay[..., 0], -1)[..., 0],
        snr_db=checks.nan_unless(valid, 20 * xp.log10(abs(cursor) / error)[..., 0])[..., 0],
    )


def _convolution_matrix(taps: Array, length: int) -> Array:
    """The matrix that convolves a column of `length` numbers with the taps."""
    xp, count = namespace(taps), taps.shape[-1]
    lags = np.arange(count + length - 1)[:, None] - np.arange(length)
    padded = xp.concatenate([taps, xp.zeros_like(taps[..., :1])], -1)
    return padded[..., np.where((lags >= 0) & (lags < count), lags, count)]


def _responses(
    channel: Array, noise: Array, filters: Array, delays: Array
) -> tuple[Array, Array, Array]:
    """Each column's whole response, its value at the delay, and the rms error that it leaves."""
    xp, response = namespace(channel, filters), matmul(channel, filters)
    precursors = xp.where(places(response, -2).astype(delays.dtype) < delays, response, 0)
    error = norm(xp.concatenate([precursors, times(filters, noise)], -2), -2)
    return response, pick(response, delays, -2), error
