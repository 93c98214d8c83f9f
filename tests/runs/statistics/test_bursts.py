"""Coverage when a trial's errors come together. NumPy draws the trials."""

import numpy as np
import pytest
from scipy import stats

from modjax._runs.statistics.intervals import log_interval
from modjax._runs.statistics.tally import Tally

RUNS, SIZE = 2000, 1000
LEAST = stats.binom.ppf(1e-4, RUNS, 0.95) / RUNS
WRONG = np.arange(1, SIZE + 1)
BURSTS = {  # The odds of each number of errors in a failed trial.
    "single": WRONG == 1,
    "whole": WRONG == SIZE,
    "decoder": stats.norm.pdf(WRONG, 80, 30),
    "geometric": 0.98**WRONG,
    "uniform": WRONG > 0,
    "floor and waterfall": 0.8 * (WRONG == 2) + 0.2 * (WRONG == 400),
    "independent": stats.binom.pmf(WRONG, SIZE, 0.02),
}


def intervals(odds, failure_rate, trials, seed=0):
    """Of many runs, with the true rate."""
    chances = failure_rate * odds / odds.sum()
    counts = np.random.default_rng(seed).multinomial(trials, [*chances, 0], RUNS)[:, :-1]
    tally = Tally.empty(RUNS, 1)
    tally.samples[:], tally.outcomes[:] = trials, SIZE
    tally.errors[:, 0], tally.sums[:, 0], tally.squares[:, 0] = (
        counts @ WRONG**n for n in (1, 0, 2)
    )
    return np.exp(log_interval(tally))[..., 0], chances @ WRONG / SIZE


@pytest.mark.parametrize("kind", BURSTS)
def test_intervals_cover_with_no_failures_few_and_many(kind):
    rare = [(failures / 10_000, 10_000) for failures in (0.1, 1, 3, 10, 30, 60, 100, 1000)]
    for failure_rate, trials in [*rare, (0.5, 1), (0.5, 20), (0.999, 5), (0.999, 60), (0.999, 500)]:
        (estimate, low, high), truth = intervals(BURSTS[kind], failure_rate, trials)
        assert np.mean((low <= truth) & (truth <= high)) >= LEAST, (failure_rate, trials)
        assert ((low <= estimate) & (estimate <= high) & (high <= 1)).all()


@pytest.mark.parametrize("kind", BURSTS)
def test_intervals_are_not_much_wider_than_they_must_be(kind):
    for failure_rate, trials in ((0.012, 10_000), (0.999, 500)):
        (estimate, low, high), _ = intervals(BURSTS[kind], failure_rate, trials)
        if (kind, trials) not in DETERMINISTIC:
            assert np.mean(high - low) < 1.25 * 2 * 1.96 * estimate.std()


DETERMINISTIC = {("single", 500), ("whole", 500)}
"""Nearly every trial is the same, so the spread of the estimates is no yardstick."""


def test_whole_failures_give_clopper_and_pearsons_interval():
    (estimate, low, high), _ = intervals(BURSTS["whole"], 0.01, 300)
    for n in range(20):
        exact = stats.binomtest(round(estimate[n] * 300), 300).proportion_ci()
        np.testing.assert_allclose([low[n], high[n]], exact, rtol=1e-6)


def test_a_binomial_interval_would_not_cover():
    (estimate, _, _), truth = intervals(BURSTS["decoder"], 0.01, 10_000)
    assert np.mean(np.abs(estimate - truth) < 1.96 * np.sqrt(truth / 10_000 / SIZE)) < 0.3
