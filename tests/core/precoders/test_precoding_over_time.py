"""`precode` and its filters. NumPy applies every channel."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import modjax as mj

PUBLISHED = [0.4, 1.0, 0.7, -0.2]
CHANNELS = [
    PUBLISHED,
    [0.0, 0.0, 0.3, 2.0],  # Late, and of maximum phase.
    [1.0, 0.0, 0.0, -1.0],  # With spectral nulls.
    [1.0, 2.0, 1.0, 0.0],
    [0.0, -3.0, 0.0, 0.0],
    [0.3j, 1 - 0.5j, -0.8, 0.4 + 0.2j],
]


def wrap(y, delta=8.0):
    return y - delta * np.round(y / delta)


def draw(seed, shape, kind):
    parts = np.random.default_rng(seed).uniform(-4, 4, (2, *shape))
    return parts[0] + 1j * parts[1] if kind is complex else parts[0]


def least_squares(taps, snr_db, length):
    """The unbiased SNR in dB at every delay, from the biased problem in float64."""
    channel = np.stack([np.convolve(taps, unit) for unit in np.eye(length)], 1)
    ridge, levels = 10 ** (-snr_db / 20) * np.eye(length), []
    for delay in range(len(channel)):
        system = np.concatenate([channel[: delay + 1], ridge])
        target = np.eye(len(system))[delay]
        error = np.linalg.norm(system @ np.linalg.lstsq(system, target)[0] - target) ** 2
        levels.append(10 * np.log10(max(1 / error - 1, 1e-30)))
    return np.array(levels)


@pytest.mark.parametrize(
    ("symbols", "echoes"), [(float, float), (complex, float), (float, complex), (complex, complex)]
)
def test_pieces_of_a_stream_are_one_call_and_the_channel_undoes_it(symbols, echoes):
    x, taps = draw(0, (2, 30), symbols), np.append(1, draw(1, (5,), echoes) / 3)
    whole = np.asarray(mj.precode(x, taps, 8.0))
    assert max(abs(whole.real).max(), abs(whole.imag).max()) <= 4
    for row, sent in zip(x, whole, strict=True):
        np.testing.assert_allclose(wrap(np.convolve(sent, taps)[:30] - row), 0, atol=1e-5)
    sent = whole[:, :0]
    for start, stop in itertools.pairwise([0, 2, 16, 17, 18, 19, 30]):
        sent = np.concatenate([sent, mj.precode(x[:, start:stop], taps, 8.0, sent)], -1)
    np.testing.assert_array_equal(sent, whole)


def test_a_history_broadcasts_and_may_be_complex():
    sent = mj.precode([1.0, 0.0], [1.0, 0.5], 8.0, history=[[9, 2j], [9, 2]])
    assert sent.tolist() == [[1 - 1j, -0.5 + 0.5j], [0, 0]]
    assert mj.precode([1.0], [1.0], 8.0, history=[3.0]).tolist() == [1]


def test_the_pam4_precoder_of_ieee_802_3():
    gray = np.random.default_rng(2).integers(4, size=200)
    expected = list(itertools.accumulate(gray, lambda before, g: (g - before) % 4))
    assert (np.asarray(mj.precode(gray, [1, 1], 4)) % 4).tolist() == expected


def test_the_published_filters_and_salzs_limit(dtype, library):
    tolerance = 1e-6 if dtype is np.float64 else 2e-5
    assert mj.thp.design_filters(PUBLISHED, 20, 32).snr_db == pytest.approx(
        19.473998, abs=tolerance
    )
    spectrum = abs(np.fft.fft(PUBLISHED, 4096)) ** 2
    limit = 10 * np.log10(np.exp(np.log1p(10 * spectrum).mean()) - 1)
    assert mj.thp.design_filters(PUBLISHED, 10, 32).snr_db == pytest.approx(limit, abs=1e-4)


@pytest.mark.parametrize("length", [pytest.param(1, marks=pytest.mark.slow), 12])
def test_no_filter_or_delay_does_better(dtype, length):
    levels = np.array([-30.0, 10.0, 60.0, 100.0], dtype)
    taps = np.array(CHANNELS, np.result_type(dtype, np.complex64))
    filters = jax.device_get(mj.thp.design_filters(taps[:, None], levels, length))
    tolerance = 1e-7 if dtype is np.float64 else 1e-3
    for at in np.ndindex(filters.delay.shape):
        h, level = taps[at[0]].astype(complex), float(levels[at[1]])
        feedforward, feedback, delay, snr_db = (field[at] for field in filters)
        assert snr_db == pytest.approx(least_squares(h, level, length).max(), abs=tolerance)
        response = np.pad(np.convolve(h, feedforward), (0, 4))
        np.testing.assert_allclose(response[delay:][:4], feedback, rtol=1e-5, atol=1e-5)
        assert feedback[0] == 1 and not response[delay + 4 :].any()
        left = np.append(response[:delay], 10 ** (-level / 20) * feedforward)
        assert snr_db == pytest.approx(-20 * np.log10(np.linalg.norm(left)), abs=tolerance)


@pytest.mark.parametrize(("taps", "kind"), [(PUBLISHED, float), (CHANNELS[-1], complex)])
def test_the_recipe_measures_the_promised_snr(taps, kind):
    count, sigma = 200_000, 8 / np.sqrt(12) * 10 ** (-14 / 20)
    x, filters = draw(3, (count,), kind), mj.thp.design_filters(taps, 14.0, 12)
    received = np.convolve(mj.precode(x, filters.feedback, 8.0), taps)
    noise = np.random.default_rng(4).normal(0, sigma, (2, len(received)))
    received += noise[0] + 1j * noise[1] if kind is complex else noise[0]
    error = wrap(np.convolve(received, filters.feedforward)[filters.delay :][:count] - x)
    # The biased SNR would be 0.2 dB higher.
    measured = 10 * np.log10(np.mean(abs(x) ** 2) / np.mean(abs(error) ** 2))
    assert measured == pytest.approx(float(filters.snr_db), abs=0.05)


@pytest.mark.parametrize("unit", [1e-20, 1e15])
def test_a_channel_may_have_any_units(unit):
    usual = mj.thp.design_filters(PUBLISHED, 14.0, 12)
    scaled = mj.thp.design_filters(unit * np.array(PUBLISHED), 14 - 20 * np.log10(unit), 12)
    np.testing.assert_allclose(scaled.feedforward * unit, usual.feedforward, atol=1e-5)
    assert scaled.snr_db == pytest.approx(float(usual.snr_db), abs=1e-4)


@pytest.mark.slow
def test_gradients_match_differences(x64):
    @jax.jit
    def outputs(taps, snr_db, x, history):
        filters = mj.thp.design_filters(taps, snr_db, 3)
        return mj.precode(x, filters.feedback, 8.0, history), filters.feedforward, filters.snr_db

    taps, x, history = map(jnp.asarray, (CHANNELS[-1], draw(5, (6,), complex), [1.0, 2.0]))
    with jax.numpy_dtype_promotion("standard"):
        check_grads(outputs, (taps, 15.0, x, history), 1, ["rev"], eps=1e-6)


def test_bad_input_is_named_or_gives_nan():
    for call, message in [
        (lambda: mj.precode([1], [1j, 1], 8), "begin with 1"),
        (lambda: mj.precode([1], [1, 1], 8, 2.0), "history must have shape"),
        (lambda: mj.precode([1], [1, 1], 8, [np.nan]), "history must be finite"),
        (lambda: mj.precode([[1]] * 2, [1, 1], 8, [[1]] * 3), "broadcast"),
        (lambda: mj.thp.design_filters([0, 0], 10, 4), "not all be zero"),
        (lambda: mj.thp.design_filters([], 10, 4), "taps must have shape"),
        (lambda: mj.thp.design_filters([1], np.nan, 4), "snr_db must be finite"),
        (lambda: mj.thp.design_filters([1], 10, 0), "length must be a whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    taps, levels = np.array([[1, 2], [0, 0], [1, np.inf], [1, 2]]), np.array([9, 9, 9, np.nan])
    filters = jax.jit(jax.vmap(lambda *x: mj.thp.design_filters(*x, 2)))(taps, levels)
    assert filters.delay.tolist() == [2, -1, -1, -1]
    for field in (filters.feedforward, filters.feedback, filters.snr_db):
        assert np.isfinite(field[0]).all() and np.isnan(field[1:]).all()
