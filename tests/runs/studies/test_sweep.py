import tracemalloc

import jax
import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import assert_binomial
from scipy import special

import modjax as mj

RATIOS, PRIORS = [3.0, 5.0, 12.0, 160.0], [0.2, 0.5]


def test_analytic_values_are_float64_and_nothing_else_is_filled_in():
    result = mj.sweep(RATIOS, PRIORS)
    assert not jax.config.jax_enable_x64
    assert result.analytic.dims == ("ratio", "pi0", "rule")
    for ratio in RATIOS:
        link = [-ratio / 4, ratio / 4], [mp.mpf(0.2), 1 - mp.mpf(0.2)], ratio, 1
        want = [float(mp.log(oracle.error(*link, r))) for r in (link, (link[0], [1, 1], ratio, 1))]
        np.testing.assert_allclose(result.log_analytic.sel(ratio=ratio, pi0=0.2), want, rtol=1e-13)
    for name in ("samples", "errors", "estimate", "log_estimate", "ci_low", "ci_high"):
        assert result[name].isnull().all()
    assert set(result.method.values.flat) == set(result.stop.values.flat) == {""}


def test_rules_share_samples_with_each_other_and_with_simulate(x64):
    result = mj.sweep(RATIOS, PRIORS, ["ml", "map"], 100_001, 7)
    equal = result.errors.sel(pi0=0.5)
    assert (equal.sel(rule="map") == equal.sel(rule="ml")).all()
    for rule in ("map", "ml"):
        alone = mj.simulate(mj.binary(np.array(RATIOS)[:, None], 1.0, PRIORS), 100_001, 7, rule)
        np.testing.assert_array_equal(result.errors.sel(rule=rule), alone.errors)


def test_auto_chooses_for_each_point_and_says_so():
    result = mj.sweep(RATIOS, PRIORS, ["map", "estimated"], 1e5, method="auto", block=10)
    assert result.method.sel(pi0=0.2, rule="map").values.tolist() == ["plain"] * 3 + ["importance"]
    assert (result.method.sel(rule="estimated") == "plain").all()
    deep = result.sel(ratio=160, rule="map")
    np.testing.assert_allclose(deep.log_estimate, deep.log_analytic, atol=0.02)
    assert (result.ci_high.sel(ratio=160, rule="estimated") > 0).all()


def test_a_finished_point_stops_and_says_why():
    result = mj.sweep(RATIOS, PRIORS, samples=3e6, min_errors=200)
    assert result.stop.sel(pi0=0.2, rule="map").values.tolist() == ["min_errors"] * 3 + ["samples"]
    assert (result.samples.sel(rule="map") == result.samples.sel(rule="ml")).all()
    assert (result.samples.sel(ratio=5) < 5000).all() and (
        result.samples.sel(ratio=160) == 3e6
    ).all()
    assert (
        result.errors.sel(ratio=12).min() >= 200
        and result.errors.sel(ratio=12).min("rule").max() < 300
    )


def test_orders():
    result = mj.sweep([30.0, 50.0], order=[2, 8], samples=1e6)
    assert result.analytic.dims == ("order", "ratio", "rule")
    assert result.pi0.values.tolist() == [0.5, 0.125]
    want = 2 * special.ndtr(-result.ratio / result.order / 2).T.values[..., None].repeat(2, -1)
    np.testing.assert_allclose(result.analytic, want, rtol=1e-12)
    assert_binomial(result.errors.values, 1e6, want)
    assert mj.sweep(RATIOS, PRIORS, order=2).identical(mj.sweep(RATIOS, PRIORS))


def test_host_memory_does_not_grow_with_samples():
    def peak(samples):
        tracemalloc.start()
        mj.sweep(RATIOS, PRIORS, samples=samples)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    mj.sweep(RATIOS, PRIORS, samples=1)
    assert peak(1e8) < 2 * peak(1e6) < 2e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"rule": "estimated", "method": "importance", "samples": 1},
            '"importance" does not support rule "estimated"',
        ),
        ({"rule": "estimated", "order": 4}, "needs a binary link"),
        ({"rule": "estimated", "estimator": "em"}, "no analytic value"),
        ({"order": 4, "pi0": 0.3}, "pi0 is for binary sweeps"),
        ({"order": 2048}, "order must be .* 1,024"),
        ({"min_errors": 10}, "need samples"),
        ({"rule": ["map", "map"]}, "each once"),
        ({"rule": []}, "one or more"),
        ({"ratio": []}, "ratio must be a number or a flat list"),
        ({"ratio": [1, 2, 1]}, "must not repeat"),
        ({"ratio": np.nan}, "ratio must lie between"),
        (
            {"ratio": np.arange(1, 10_002), "pi0": np.arange(1000) / 1000},
            "at most 10,000,000 points",
        ),
        ({"ratio": 1e7, "samples": 1, "method": "auto"}, "at most 1e"),
        ({"samples": 1.5}, "samples must be a whole number"),
        ({"samples": np.inf}, "samples must be a whole number"),
        ({"samples": 1, "rel_width": 0}, "rel_width must be a positive number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mj.sweep(**{"ratio": 5} | options)
