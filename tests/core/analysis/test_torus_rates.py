"""Information rates and expectations of complex links that are no products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torus_oracle as torus
from helpers import assert_close
from scipy.integrate import quad

import modjax as mj

SYMBOLS, PRIORS = torus.scattered(0, 8)
LABELS = np.array([5, 0, 3, 6, 1, 7, 2, 4])
SIGMAS = [0.25, 0.75, 2.5, 2.75, 4.0]


def test_rates(dtype, library):
    link, each = mj.Link(SYMBOLS, PRIORS, 8.0, SIGMAS), [(SYMBOLS, PRIORS, 8.0, s) for s in SIGMAS]
    want = [torus.mutual_information(*fields) for fields in each]
    assert_close(mj.mutual_information(link), want, "integral")
    np.testing.assert_allclose(mj.mutual_information(link)[-1], want[-1], rtol=1e-3)
    want = [torus.bitwise_information(LABELS, fields) for fields in each]
    assert_close(mj.bitwise_information(link, LABELS), want, "integral")


def test_a_faint_link_keeps_its_relative_precision():
    fields = SYMBOLS, PRIORS, 8.0, 5.5
    want = torus.mutual_information(*fields)
    assert mj.mutual_information(mj.Link(*fields)) == pytest.approx(want, rel=1e-5) and want < 1e-7


@pytest.mark.slow
def test_a_mismatched_receiver(dtype, library):
    true, believed = (SYMBOLS, PRIORS, 8.0, 0.5), (SYMBOLS + 0.125j, PRIORS[::-1], 8.0, 0.25)
    got = mj.bitwise_information(mj.Link(*true), LABELS, mj.Link(*believed))
    assert_close(got, torus.bitwise_information(LABELS, true, believed, nodes=500), "integral")


@pytest.mark.slow
@pytest.mark.any_rounding
def test_symbols_that_are_never_sent_change_nothing():
    link = mj.Link(SYMBOLS[:4], [0.25, 0.75, 0, 0], 8.0, [0.01, 1.0])
    two = mj.Link(SYMBOLS[:2], [0.25, 0.75], 8.0, [0.01, 1.0])
    for rate in (
        mj.mutual_information,
        mj.bitwise_information,
        lambda x: mj.bitwise_information(x, receiver=x),
    ):
        assert_close(rate(link), mj.mutual_information(two), "integral")
    for rate in (mj.mutual_information, mj.bitwise_information):
        gradient = jax.grad(lambda x, rate=rate: rate(x).sum())(link)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


@pytest.mark.parametrize(
    "name",
    ["mutual", *(pytest.param(x, marks=pytest.mark.slow) for x in ("bitwise", "expectation"))],
)
@pytest.mark.any_rounding
def test_gradients_reach_the_points_and_every_other_field(dtype, name):
    def by_expectation(link):
        def log_posterior(indices, y):
            return jnp.take_along_axis(mj.log_posterior(link, y), indices[:, None], -1)[:, 0]

        nats = mj.expectation(log_posterior, link) - link.priors @ jnp.log(link.priors)
        return nats / float(np.log(2))

    rate, reference = {
        "mutual": (mj.mutual_information, torus.mutual_information),
        "bitwise": (mj.bitwise_information, lambda *x: torus.bitwise_information(torus.gray(8), x)),
        "expectation": (by_expectation, torus.mutual_information),
    }[name]
    point = SYMBOLS, PRIORS, 8.0, 0.75
    direction = torus.psk(8, 1), (PRIORS - PRIORS[::-1]) / 8, 0.5, 0.25
    value, gradient = jax.value_and_grad(rate)(mj.Link(*point))
    pairs = zip(jax.tree.leaves(gradient), direction, strict=True)
    got = sum((np.asarray(g) * d).real.sum() for g, d in pairs)
    assert_close(value, reference(*point), "integral")
    assert_close(dtype(got), torus.slope(reference, point, direction), "gradient")


def test_a_complex_mean_and_its_slope_see_the_seam(dtype):
    def mean_of_part(centre):
        def weighted(y):
            return y * np.exp(torus.log_density(np.array(y - centre), 8.0, 1.0))

        return quad(weighted, -4, 4, epsabs=1e-13)[0]

    def mean(symbols):
        return mj.expectation(lambda _, y: y, mj.Link(symbols, [1, 0], 8.0, 1.0))

    symbols = jnp.array([3.5 - 3j, 0])
    got, slope = jax.jvp(mean, (symbols,), (jnp.full_like(symbols, 1j),))
    assert_close([got.real, got.imag], [mean_of_part(3.5), mean_of_part(-3)], "integral")
    assert_close([slope.real, slope.imag], [0, torus.slope(mean_of_part, [-3], [1])], "gradient")


def test_capacity_doubles_and_the_snr_does_not():
    real, torus_link = mj.pam(4, 8.0, 0.4), mj.Link(SYMBOLS, PRIORS, 8.0, 0.4)
    assert mj.capacity(torus_link) == pytest.approx(
        np.log2(64 / (2 * np.pi * np.e * 0.16)), rel=1e-6
    )
    assert mj.snr_db(torus_link) == mj.snr_db(real)
    assert mj.sigma_at_snr(torus_link, 20) == mj.sigma_at_snr(real, 20)


@pytest.mark.slow
def test_a_thousand_points_turned_by_a_right_angle_have_the_rate_of_qam():
    link = mj.qam(1024, 64.0, 0.7)
    turned = link.replace(symbols=np.asarray(link.symbols) * 1j)
    assert_close(mj.mutual_information(turned), mj.mutual_information(link), "integral")
