import jax
import numpy as np
from helpers import assert_binomial, assert_close, exact
from scipy import signal, special, stats

import modjax as mj
from modjax._core.draws import random_numbers as draws

KEY = jax.random.key(0)


def test_sampler_density_llr_and_pe_agree(dtype):
    link, count = mj.binary(5.0, 1.3, 0.3, -1.0, 1.4), 400_000
    bits, y = map(np.asarray, mj.sample(KEY, link, count))
    assert y.dtype == dtype and y.min() >= -2.5 and y.max() < 2.5
    assert_binomial((bits == 0).sum(), count, 0.3)

    noise = np.asarray(mj.wrap(y - np.asarray(mj.modulate(link, bits)), 5.0))
    assert stats.kstest(np.asarray(mj.wrapped_normal.cdf(noise, 5.0, 1.3)), "uniform").pvalue > 1e-3
    assert_binomial(
        ((np.asarray(mj.llr(link, y)) < 0) != bits).sum(), count, mj.error_probability(link)
    )
    assert_binomial(
        (np.asarray(mj.decide(link, y, "ml")) != bits).sum(),
        count,
        mj.error_probability(link, "ml"),
    )


def test_sample_follows_each_links_priors(dtype):
    priors = np.array([[0.5, 0.0, 0.2, 0.3], [0.0, 0.0, 1.0, 0.0], [1e-10, 0.5, 0.5, 1e-10]])
    indices, y = mj.sample(KEY, mj.pam(4, 8.0, 0.1, priors), (500, 200))
    assert indices.shape == y.shape == (500, 200, 3)
    counts = (np.asarray(indices)[..., None] == np.arange(4)).sum((0, 1))
    assert_binomial(counts, 100_000, priors)


def test_uniform_numbers_resolve_rare_symbols_and_far_tails(dtype):
    coarse, fine = np.array([[0, 0, 2, 2**32 - 1], [0, 2**31, 0, 2**32 - 1]], np.uint32)
    uniform = draws.fine_uniform(coarse, fine, dtype)
    want = np.array([2.0**-62, 2.0**-32 + 2.0**-62, 2.0**-31 + 2.0**-62, 1.0])
    assert_close(np.asarray(uniform) / want.astype(dtype), np.ones(4))
    assert_close(draws.rayleigh(uniform), np.sqrt(-2 * np.log(want)))


def test_transmit_adds_gaussian_noise(dtype):
    noise = np.asarray(mj.transmit(KEY, mj.binary(100.0, 2.0), np.zeros(10**6))) / 2
    assert stats.kstest(noise, "norm").pvalue > 1e-3
    assert_binomial((np.abs(noise) > 3.5).sum(), 10**6, 2 * special.ndtr(-3.5))


def test_transmit_wraps_any_x_exactly_before_it_adds_the_noise(dtype):
    link, delta = mj.binary(exact(0.3), 0.01), exact(0.3)
    for x in exact([[0.1, -7.3, 290.0], [0.1, 1e9, -3e30]]):
        want = np.fmod(x, delta) + np.asarray(mj.gaussian_noise(KEY, 3, 0.01))
        assert_close(mj.transmit(KEY, link, x), (want + delta / 2) % delta - delta / 2)


def test_vast_noise_is_uniform():
    y = np.asarray(mj.transmit(KEY, mj.binary(2.0, 1e12), np.zeros(10**6)))
    assert stats.kstest(y, "uniform", (-1, 2)).pvalue > 1e-3


def test_sample_follows_the_priors_of_many_symbols_and_has_their_gradient():
    priors = np.arange(100) / 4950
    link = mj.pam(100, 100.0, 0.01, priors)
    y, backward, indices = jax.vjp(lambda x: mj.sample(KEY, x, 50_000)[::-1], link, has_aux=True)
    counts = np.bincount(indices, minlength=100)
    assert_binomial(counts, 50_000, priors)
    np.testing.assert_allclose(y, np.asarray(indices) - 49.5, atol=0.1)
    assert_close(backward(np.ones_like(y))[0].symbols, counts)


def test_precoded_pam16_meets_the_analytic_error_rate_and_power_rise(dtype):
    link, taps, count = mj.pam(16, 32.0, 0.4), [1.0, 0.83, -0.47, 0.31, 0.12], 400_000
    assert link.symbols.tolist() == list(range(-15, 16, 2))
    indices = np.random.default_rng(0).integers(16, size=count)
    sent = np.asarray(mj.precode(mj.modulate(link, indices), taps, 32.0))
    assert sent.min() >= -16 and sent.max() < 16
    y = mj.transmit(KEY, link, signal.lfilter(taps, 1, sent))
    assert_binomial(
        (np.asarray(mj.decide(link, y)) != indices).sum(), count, 2 * special.ndtr(-1 / 0.4)
    )
    # The rise for M = 16 is 0.4%, which takes more samples to see.
    symbols = np.random.default_rng(1).integers(16, size=(400, 10_000)) * 2 - 15
    power = np.mean(np.asarray(mj.precode(symbols, taps, 32.0), float) ** 2)
    assert abs(power / 85 - 256 / 255) < 0.0015


def test_precoding_pam4_costs_the_textbook_power(dtype):
    symbols = np.random.default_rng(1).integers(4, size=(400, 10_000)) * 2 - 3
    sent = np.asarray(mj.precode(symbols, [1.0, 1.83, -1.47, 0.31, 0.12], 8.0), float)
    assert abs(10 * np.log10(np.mean(sent**2) / 5) - 0.28) < 0.01


def test_precoder_gradients_pass_through_the_inverse_filter(dtype):
    x, taps = np.array([3, -3, 1, 3, -1], dtype), np.array([1, 0.4, -0.2], dtype)
    in_x, in_taps = jax.jacobian(mj.precode, (0, 1))(x, taps, 8.0)
    assert_close(in_x, signal.lfilter([1], taps, np.eye(5), axis=0))
    sent = np.asarray(mj.precode(x, taps, 8.0))
    assert_close(in_taps[:, 1], signal.lfilter([0, -1], taps, sent))
    assert mj.precode(x, [1.0], 8.0).tolist() == x.tolist()
