import functools

import jax
import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import assert_close, batch_gradient, random_fields
from scipy import integrate, special, stats

import modjax as mj

FIELDS = random_fields(7, 5, 3, (0.5, 15.0))


def entropy(symbols, priors, delta, sigma):
    centres = np.asarray(symbols)[:, None] + delta * np.arange(-12, 13)

    def integrand(y):
        return special.entr(priors @ stats.norm.pdf(y, centres, sigma).sum(-1))

    breaks = np.linspace(-delta / 2, delta / 2, 30)
    return integrate.quad(integrand, -delta / 2, delta / 2, points=breaks, epsabs=1e-13, limit=200)[
        0
    ] / np.log(2)


@functools.cache
def reference(widen=1.0):
    rows = [(h, p, d, s * widen) for h, p, d, s in zip(*FIELDS, strict=True)]
    noise = np.array([entropy([0.0], np.ones(1), *row[2:]) for row in rows])
    return np.array([[entropy(*row) for row in rows] - noise, np.log2(FIELDS[2]) - noise])


def test_information_rates_and_their_slopes_match_quadrature(dtype, library):
    link = mj.Link(*FIELDS)
    slopes = (reference(1 + 1e-5) - reference(1 - 1e-5)) / 2e-5
    for function, want, slope in zip(
        (mj.mutual_information, mj.capacity), reference(), slopes, strict=True
    ):
        assert_close(function(link), want, "integral")
        assert_close(batch_gradient(function, link)[0].sigma * link.sigma, slope, "hessian")


def test_information_has_both_limits(dtype, library):
    link = mj.pam(3, 1.0, [1e-7, 1e-4, 0.5e-2, 3.0, 1e4], priors=[0.5, 0.25, 0.25])
    assert_close(mj.mutual_information(link), [1.5, 1.5, 1.5, 0, 0])
    assert (mj.mutual_information(link) >= 0).all()


def test_required_sigma_inverts_the_error_probability(dtype, library):
    targets = np.array([-1.7, -5.0, -700.0, -1e6, np.log(0.25), 0.0, -3.0])
    link = mj.binary(5.0, 123.0, 0.2, -1.0, [1.25] * 6 + [-1.0])
    sigma, pull_back = jax.vjp(
        lambda target: mj.required_sigma(link, target), targets.astype(dtype)
    )
    assert np.isnan(sigma[4:]).all()

    def log_pe(sigma):
        return mp.log(oracle.error([-1, 1.25], [0.2, 0.8], 5, sigma))

    values, slopes, _ = zip(
        *(oracle.derivatives(log_pe, [s], [1]) for s in sigma[:4].tolist()), strict=True
    )
    assert_close(np.array(values, dtype), targets[:4], "integral")
    [in_target] = pull_back(np.ones(7, dtype))
    assert_close(in_target[:4] * np.array(slopes, dtype)[:, 0], np.ones(4), "gradient")


def test_required_sigma_for_pam(x64):
    sigma = mj.required_sigma(mj.pam(16, 32.0, 1.0), np.log([1e-3, 1e-12]), "ml")
    assert_close(sigma, -1 / special.ndtri([0.5e-3, 0.5e-12]), "integral")


def test_snr_in_decibels(dtype):
    link = mj.pam(4, 6.0, [0.1, 2.0])
    assert_close(mj.snr_db(link), 10 * np.log10(3 / np.array([0.01, 4.0])))
    assert_close(mj.sigma_at_snr(link, mj.snr_db(link)), [0.1, 2.0])
    assert jax.grad(lambda db: mj.sigma_at_snr(link, db)[0])(0.0) == pytest.approx(
        -np.sqrt(3) * np.log(10) / 20
    )
