"""Bit errors, mismatched receivers, and sweeps in the user's own terms."""

import jax
import numpy as np
import pytest
import xarray
from helpers import assert_binomial, cut_up, random_links
from scipy import special

import modjax as mj

NATURAL = np.arange(8)
SHUFFLED = np.random.default_rng(0).permutation(8)


def assert_within_interval(result, log_rate):
    """Twice the half-width is 3.9 standard deviations."""
    log_rate, width = np.asarray(log_rate), result.log_ci_high - result.log_ci_low
    assert (width < 0.25).all() and (np.abs(result.log_estimate - log_rate) < width).all()


def test_bit_and_symbol_errors_against_snr_match_the_published_figures():
    symbols, bits = (
        mj.sweep(snr_db=[15, -4], order=[4, 2], count=count, samples=2e6)
        for count in ("symbols", "bits")
    )
    assert bits.errors.dims == ("order", "snr_db", "rule")
    np.testing.assert_allclose(symbols.analytic[0, 0], 0.0148914042, rtol=1e-8)
    np.testing.assert_allclose(bits.analytic[0, 0], 0.00744570212, rtol=1e-8)
    assert "bit" in bits.analytic.long_name and "symbol" in symbols.analytic.long_name
    # At 15 dB every wrong symbol is a neighbour, one bit away; at -4 dB, some are two.
    assert (bits.errors[0, 0] == symbols.errors[0, 0]).all() and (bits.samples == 2e6).all()
    assert (bits.errors[0, 1] > symbols.errors[0, 1]).all()
    assert (bits.estimate[0] == bits.errors[0] / 4e6).all()
    assert_within_interval(bits.isel(order=0), bits.log_analytic[0])
    xarray.testing.assert_equal(bits.sel(order=2), symbols.sel(order=2))


def test_the_noise_axes_agree():
    by_ebn0 = mj.sweep(ebn0_db=[12.0], order=[4, 2])
    snr = 10**1.2 * 2 * np.array([2, 1])
    np.testing.assert_allclose(by_ebn0.ratio[:, 0], np.sqrt(12 * snr))
    want = 2 * special.ndtr(-np.sqrt(3 * snr) / [4, 2])
    np.testing.assert_allclose(by_ebn0.analytic[:, 0, 0], want, rtol=1e-9)


def test_h0_and_h1_are_axes(x64):
    result = mj.sweep([5, 6], [0.3], samples=1e5, h0=[-0.25, 0], h1=[0, 0.1, 0.5, 1.25])
    assert result.errors.dims == ("ratio", "pi0", "h0", "h1", "rule")
    at_five = result.analytic.sel(ratio=5, pi0=0.3, rule="map")
    assert at_five.sel(h0=0, h1=0.5).item() == pytest.approx(0.1866616, abs=1e-7)
    assert at_five.sel(h0=-0.25, h1=1.25).item() == pytest.approx(0.1866616, abs=1e-7)
    assert at_five.sel(h0=0, h1=0).item() == pytest.approx(0.3)
    assert_binomial(result.errors.values, 1e5, result.analytic.values)
    assert mj.sweep(5, h1=0.4).analytic.dims == ("ratio", "pi0", "h1", "rule")


@pytest.mark.slow
def test_a_users_link_keeps_its_symbols_priors_and_modulus(x64):
    link = mj.Link([-3, -0.5, 2], [0.5, 0.2, 0.3], 9, 123.0)
    result = mj.sweep(snr_db=[5, 10, 15, 35], link=link, samples=1e6, method="auto")
    noisy = link.replace(sigma=9 / np.sqrt(12) * 10 ** (-result.snr_db.values / 20))
    for rule in ("map", "ml"):
        want = mj.log_error_probability(noisy, rule)
        np.testing.assert_allclose(result.log_analytic.sel(rule=rule), want, rtol=1e-10)
    assert_within_interval(result, result.log_analytic)
    assert result.method[-1, 0] == "importance" and result.attrs["delta"] == 9


@pytest.mark.parametrize(
    ("make", "labels", "method"),
    [
        (lambda: mj.pam(8, 16.0, [0.4, 0.8, 3.0, 9.0]), None, "plain"),
        (lambda: mj.Link(2.0 * SHUFFLED + 0.5, delta=16.0, sigma=[0.4, 0.8, 3, 9]), None, "plain"),
        (lambda: random_links(2, 4, 8, (0.5, 4.0)), SHUFFLED, "plain"),
        (lambda: mj.pam(8, 16.0, [0.01, 0.1, 0.8, 9.0]), NATURAL, "importance"),
    ],
    ids=["gray", "symbols out of order", "lopsided", "rare"],
)
def test_bit_errors_agree_with_the_formula(x64, make, labels, method):
    link = make()
    result = mj.simulate(link, 1e6, method=method, count="bits", labels=labels)
    assert_within_interval(result, mj.log_bit_error_probability(link, labels=labels))


@pytest.mark.slow
def test_bit_errors_of_the_estimated_rule_and_of_long_tables():
    priors = np.exp(-(np.linspace(-3, 3, 64) ** 2))
    link = mj.pam(64, 128.0, 0.8, priors / priors.sum())
    for rule in ("map", "ml"):
        result = mj.simulate(link, 1e6, rule=rule, count="bits", labels=np.arange(64))
        assert_within_interval(result, mj.log_bit_error_probability(link, rule, np.arange(64)))
    link = mj.pam(4, 8.0, 1.0, priors=[0.6, 0.05, 0.3, 0.05])
    learnt = mj.simulate(link, 2e5, rule="estimated", estimator="em", block=10_000, count="bits")
    assert_within_interval(learnt, mj.log_bit_error_probability(link))


@pytest.mark.slow
def test_the_layout_for_gpus_changes_no_count_of_bits():
    link, labels = mj.pam(1024, 1.0, [1e-4, 9.0]), np.random.default_rng(0).permutation(1024)
    usual = mj.simulate(link, 1_000_003, count="bits", labels=labels)
    with cut_up(tile=2**18, job=1, launch=4):
        again = mj.simulate(link, 1_000_003, count="bits", labels=labels)
    np.testing.assert_equal(tuple(again), tuple(usual))
    assert usual.ci_low[1] < 0.501 and usual.ci_high[1] > 0.499


def test_intervals_of_bit_errors_cover():
    link = mj.pam(8, 16.0, np.repeat([[0.28], [1.0], [5.0]], 1000, 1))
    result = mj.simulate(link, 5000, count="bits", labels=NATURAL)
    rate = np.asarray(mj.bit_error_probability(link[:, :1], labels=NATURAL))
    assert (((result.ci_low <= rate) & (rate <= result.ci_high)).mean(1) >= 0.928).all()


@pytest.mark.parametrize(
    ("order", "options"),
    [
        (2, {"rule": "map"}),
        (2, {"rule": "ml"}),
        (2, {"rule": "estimated", "block": 7}),
        (2, {"method": "importance"}),
        pytest.param(5, {}, marks=pytest.mark.slow),
        pytest.param(5, {"method": "importance"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_mismatched_receiver_agrees_with_the_formula(x64, order, options):
    link, other = (random_links(seed, 64, order, (0.6, 3.0)) for seed in (3, 4))
    scale = link.delta / other.delta
    receiver = mj.Link(
        other.symbols * scale[:, None],
        other.priors,
        link.delta,
        other.sigma[::-1] / other.delta[::-1] * link.delta,
    )
    rule = options.get("rule", "map")
    result = mj.simulate(link, 2e5, receiver=receiver, **options)
    want = np.asarray(mj.error_probability(link, rule, 7, receiver))
    assert (np.abs(result.estimate - want) < 1.15 * (result.ci_high - result.ci_low)).all()


@pytest.mark.slow
def test_a_mismatched_receiver_that_learns_by_em():
    link = mj.binary(5.0, 0.5, 0.3)
    receiver = link.replace(symbols=link.symbols + 0.3)
    result = mj.simulate(link, 1e6, rule="estimated", estimator="em", receiver=receiver)
    assert_within_interval(result, mj.log_error_probability(link, receiver=receiver))


def test_a_receiver_that_is_right_changes_no_count():
    link = mj.pam(8, 16.0, [0.4, 0.8, 3.0, 9.0])
    assert (
        mj.simulate(link, 1e5, receiver=link.replace()).errors == mj.simulate(link, 1e5).errors
    ).all()


@pytest.mark.slow
def test_counts_for_a_seed_are_those_of_format_version_1():
    if jax.default_backend() != "cpu":
        pytest.skip("another kind of processor may round a sample differently")

    def errors(order, priors, sigma):
        return mj.simulate(mj.pam(order, 2.0 * order, sigma, priors / priors.sum()), 1e7, 3).errors

    assert errors(16, np.ones(16), 0.5) == 454_074
    assert errors(16, np.arange(1, 17), 0.6) == 914_237
    assert errors(64, np.arange(1, 65), 0.6) == 941_974
    assert errors(64, np.exp(-(np.linspace(-5, 5, 64) ** 2)), 0.7) == 1_518_119
    learnt = mj.simulate(mj.binary([3.0, 5.0], 1.0, 0.3), 1e6, 3, "estimated", estimator="em")
    assert learnt.errors.tolist() == [315_004, 187_628]


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.set_mesh(jax.make_mesh((1,), ("x",))),
        jax.disable_jit,
        lambda: jax.transfer_guard("disallow"),
        lambda: jax.debug_nans(True),
    ],
    ids=["mesh", "no jit", "transfer guard", "debug_nans"],
)
def test_the_callers_settings_do_not_leak_in(setting):
    link = mj.binary(5.0, 1.0, 0.3)

    def run():
        swept = mj.sweep([5, 40], 0.3, samples=1000, method="auto").errors.values
        tried = mj.monte_carlo(lambda key, p: jax.random.uniform(key) < p, {"p": 0.3}, 100)
        return mj.simulate(link, 1000).errors, swept, tried.errors.values

    with setting():
        guarded = run()
    np.testing.assert_equal(guarded, run())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of ratio, snr_db, ebn0_db, got none"),
        ({"ratio": 5, "snr_db": 5}, "got ratio and snr_db"),
        ({"snr_db": [0, 1e4]}, "snr_db must give a Δ/σ between"),
        ({"ratio": 5, "order": 4, "h0": 0}, "h0 is for binary sweeps"),
        ({"ratio": 5, "h1": np.nan}, "h1 must be finite"),
        ({"ratio": 5, "order": 3, "count": "bits"}, "power of two"),
        (
            {"ratio": 5, "order": [4, 8], "count": "bits", "labels": [0, 1, 2, 3]},
            "labels must have",
        ),
        ({"ratio": 5, "order": 4, "labels": [0, 1, 2, 3]}, 'need count "bits"'),
        ({"ratio": 5, "count": "bit"}, "count must be one of symbols, bits"),
        ({"ratio": 5, "link": lambda: mj.pam(4, 8, 1), "pi0": 0.3}, "pi0 cannot be swept"),
        ({"ratio": 5, "link": lambda: mj.pam(4, 8, [1, 2])}, "must be one link"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mj.sweep(**{name: x() if callable(x) else x for name, x in options.items()})
