"""Coverage, measured over many independent copies of a link."""

import numpy as np
import pytest
from helpers import random_fields
from scipy import stats

import modjax as mj

COPIES = 1000
LEAST = stats.binom.ppf(0.001, COPIES, 0.95) / COPIES
"""An interval that covers 95% of the time falls below this once in a thousand tests."""


def copies(ratio, pi0):
    return mj.binary(np.full(COPIES, ratio), 1.0, pi0)


def coverage(result, log_pe):
    return np.mean((result.log_ci_low <= log_pe) & (log_pe <= result.log_ci_high))


def log_pe(ratio, pi0, *rule):
    return float(mj.log_error_probability(mj.binary(ratio, 1.0, pi0), *rule))


@pytest.mark.parametrize(
    ("ratio", "samples"), [(5, 10), (5, 20_000), (14, 2000), (14, 30_000), (30, 1000)]
)
def test_plain_intervals_cover(ratio, samples):
    result = mj.simulate(copies(ratio, 0.3), samples)
    assert coverage(result, log_pe(ratio, 0.3)) >= LEAST
    exact = stats.binomtest(int(result.errors[0]), samples).proportion_ci()
    np.testing.assert_allclose([result.ci_low[0], result.ci_high[0]], exact, rtol=1e-7)


@pytest.mark.parametrize(
    ("ratio", "pi0"), [(1, 0.2), (3, 0.1), (3, 0.3), (5, 0.0), (5, 0.5), (14, 0.002)]
)
@pytest.mark.slow
def test_intervals_cover_for_the_estimated_rule(ratio, pi0):
    for samples in (150, 500, 4000, 40_100):
        result = mj.simulate(copies(ratio, pi0), samples, rule="estimated", block=200)
        assert coverage(result, log_pe(ratio, pi0, "estimated", 200)) >= LEAST
    if result.errors.min() > 100:
        assert np.mean(result.ci_high - result.ci_low) < 1.3 * 2 * 1.96 * result.estimate.std()


@pytest.mark.parametrize("estimator", ["iterated", "em"])
@pytest.mark.slow
def test_intervals_cover_for_estimators_that_have_no_formula(estimator):
    result = mj.simulate(copies(3, 0.3), 2000, rule="estimated", block=200, estimator=estimator)
    assert coverage(result, np.log(result.estimate.mean())) >= LEAST


def test_a_binomial_interval_would_not_cover_the_estimated_rule():
    result = mj.simulate(copies(3, 0.3), 40_100, rule="estimated", block=200)
    pe = np.exp(log_pe(3, 0.3, "estimated", 200))
    assert np.mean(np.abs(result.estimate - pe) < 1.96 * np.sqrt(pe * (1 - pe) / 40_100)) < 0.6


@pytest.mark.parametrize(
    "options",
    [
        {"min_errors": 10},
        {"min_errors": 100},
        {"rel_width": 0.5},
        {"rel_width": 0.04, "method": "importance"},
        {"min_errors": 30, "rule": "estimated", "block": 200},
    ],
    ids=str,
)
@pytest.mark.slow
def test_intervals_cover_under_stop_rules(options):
    result = mj.simulate(copies(13, 0.3), 1e12, **options)
    assert coverage(result, log_pe(13, 0.3, options.get("rule", "map"), 200)) >= LEAST
    assert set(result.stop) == {next(iter(options))}
    assert (result.errors >= options.get("min_errors", 0)).all()
    assert (
        result.ci_high - result.ci_low <= options.get("rel_width", np.inf) * result.estimate
    ).all()


@pytest.mark.parametrize("ratio", [2, 12, 140])
@pytest.mark.parametrize("samples", [5, 100, 5000])
def test_importance_sampling_is_unbiased_and_covers(ratio, samples):
    result = mj.simulate(copies(ratio, 0.2), samples, method="importance")
    assert coverage(result, log_pe(ratio, 0.2)) >= LEAST
    relative = np.exp(result.log_estimate - log_pe(ratio, 0.2))
    assert abs(relative.mean() - 1) < 4 * stats.sem(relative)


@pytest.mark.parametrize(("order", "rule"), [(2, "map"), (2, "ml"), (5, "map")])
def test_importance_sampling_is_within_two_percent_at_any_depth(x64, order, rule):
    link = mj.Link(*random_fields(11, 16, order, (2.0, 20_000.0)))
    result, want = (
        mj.simulate(link, 1e6, rule=rule, method="importance"),
        mj.log_error_probability(link, rule),
    )
    assert want.max() > -7 and want.min() < -1e5
    assert (result.log_ci_high - result.log_ci_low < 0.02).all()
    assert (np.abs(result.log_estimate - want) < result.log_ci_high - result.log_ci_low).all()
