"""The receiver's and the precoder's filters for a channel with memory."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.design.matrices import adjoint, norm, peak, product, to_unit, triangulate
from modjax._core.design.noise_budget import relative_noise, require_snr
from modjax._core.design.precoding import require_taps
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import times
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.labelled_axes import axes_of, common_axes
from modjax._core.numerics.types import ArrayLike

_LONGEST = 2**14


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


def design_filters(taps: ArrayLike, snr_db: ArrayLike, length: int) -> Filters:
    """The finite MMSE filters that let `precode` serve any channel, at the best delay.

    1/SNR = min Σₖ |cₖ|² + (12σ²/Δ²) Σₙ |fₙ|²

    Here f is the feedforward filter, c is its convolution with the channel, and k runs over the
    samples before the delay. At the delay c is 1, so the decision is unbiased, and the precoder
    cancels all that follows. The precoded signal is taken to be white, of power Δ²/12. Use::

        sent = mj.precode(x, filters.feedback, delta)
        received = np.convolve(sent, taps) + noise
        y = mj.wrap(np.convolve(received, filters.feedforward)[filters.delay :][: len(x)], delta)

    Where the delay is traced, as under `jit`, take that slice with `jax.lax.dynamic_slice`.

    Args:
        taps: The channel's impulse response, real or complex, shape (..., L). It need not be
            monic, nor of minimum phase.
        snr_db: Δ²/12σ² in dB, shape (...), for white noise of σ per real dimension after the
            channel. The channel's gain is not part of it.
        length: The number of feedforward taps, which must be concrete under `jit`. Start at 4L,
            and double it until the result's `snr_db` stops rising.

    Returns:
        `Filters` of the broadcast batch shape. Derivatives hold the delay fixed.

    >>> print(f"{mj.thp.design_filters([0.4, 1.0, 0.7, -0.2], 20.0, 32).snr_db:.3f}")
    19.474

    Reference: Al-Dhahir and Cioffi, "MMSE decision-feedback equalizers: finite-length results".
    """
    common_axes(taps=axes_of(taps, 1), snr_db=axes_of(snr_db))
    taps, snr_db = checks.as_floats(["taps"], taps=taps, snr_db=snr_db)
    length = checks.whole_number("length", length, 1, _LONGEST)
    require_taps(taps)
    checks.common_shape(taps=taps.shape[:-1], snr_db=snr_db.shape)
    checks.require("taps", taps, lambda h: checks.is_positive(abs(h).max(-1)), "not all be zero")
    require_snr(snr_db)
    return _design_filters(taps, snr_db[..., None], length)


@entry_point(2)
def _design_filters(taps: Array, snr_db: Array, length: int) -> Filters:
    batch, count = jnp.broadcast_shapes(taps.shape[:-1], snr_db.shape[:-1]), taps.shape[-1]
    taps = jnp.broadcast_to(taps, (*batch, count))
    size, noise = peak(taps, -1), jnp.broadcast_to(relative_noise(snr_db), (*batch, 1))
    valid = checks.is_positive(size) & checks.is_positive(noise)
    scale = to_unit(size)
    channel, noise = _convolution_matrix(times(taps, scale), length), (noise * scale)[..., None]

    # Row d of Q points along the best filter for the delay d. None below length - 1 can be better,
    # since its filter could be shifted there.
    candidates = adjoint(triangulate(channel, noise)[1])[..., length - 1 :]
    candidates = times(candidates, to_unit(peak(candidates, -2)))
    delays = jnp.broadcast_to(jnp.arange(length - 1, length - 1 + count), (*batch, 1, count))
    _, cursors, errors = _responses(*lax.stop_gradient((channel, noise, candidates)), delays)
    best = jnp.argmax(abs(cursors) / jnp.where(errors > 0, errors, 1), -1, keepdims=True)

    chosen, delay = (jnp.take_along_axis(a, best, -1) for a in (candidates, delays))
    response, cursor, error = _responses(channel, noise, chosen, delay)
    later = delay[..., 0] + jnp.broadcast_to(jnp.arange(1, count), (*batch, count - 1))
    echoes = jnp.take_along_axis((response / cursor)[..., 0], later, -1, mode="fill", fill_value=0)
    feedback = jnp.concatenate([jnp.ones_like(cursor[..., 0]), echoes], -1)
    return Filters(
        feedforward=checks.nan_unless(valid, times((chosen / cursor)[..., 0], scale)),
        feedback=checks.nan_unless(valid, feedback),
        delay=jnp.where(valid, delay[..., 0], -1)[..., 0],
        snr_db=checks.nan_unless(valid, 20 * jnp.log10(abs(cursor) / error)[..., 0])[..., 0],
    )


def _convolution_matrix(taps: Array, length: int) -> Array:
    """The matrix that convolves a column of `length` numbers with the taps."""
    count = taps.shape[-1]
    lags = np.arange(count + length - 1)[:, None] - np.arange(length)
    padded = jnp.concatenate([taps, jnp.zeros_like(taps[..., :1])], -1)
    return padded[..., np.where((lags >= 0) & (lags < count), lags, count)]


def _responses(
    channel: Array, noise: Array, filters: Array, delays: Array
) -> tuple[Array, Array, Array]:
    """Each column's whole response, its value at the delay, and the rms error that it leaves."""
    response = product(channel, filters)
    instants = lax.broadcasted_iota(delays.dtype, response.shape, response.ndim - 2)
    precursors = jnp.where(instants < delays, response, 0)
    error = norm(jnp.concatenate([precursors, times(filters, noise)], -2), -2)
    return response, jnp.take_along_axis(response, delays, -2), error
