"""Complex links that are not QAM, against a simulation in NumPy."""

import jax
import numpy as np
import pytest
from helpers import assert_binomial, cut_up
from torus_oracle import dsq128

import modjax as mj

PSK = np.exp(2j * np.pi * np.arange(8) / 8) + (1.5 - 1.7j)  # It lies across both seams.
PRIORS = np.array([0.3, 0.0, 0.05, 0.2, 0.1, 0.05, 0.25, 0.05])
LABELS = np.random.default_rng(0).permutation(16)


def numpy_decisions(link, receiver, rule, samples=100_000):
    """What was sent and decided, by the density summed over 7 × 7 images."""
    rng, delta = np.random.default_rng(1), float(link.delta)
    priors = np.asarray(link.priors, float)
    sent = rng.choice(link.order, samples, p=priors / priors.sum())
    y = np.asarray(link.symbols)[sent] + float(link.sigma) * (
        rng.normal(size=(samples, 2)) @ [1, 1j]
    )
    scores = np.asarray(receiver.priors, float) ** (rule == "map")
    for part in (np.real, np.imag):
        gap = (part(y[:, None] - np.asarray(receiver.symbols)) + delta / 2) % delta - delta / 2
        images = ((gap + k * delta) / float(receiver.sigma) for k in range(-3, 4))
        scores = scores * sum(np.exp(-(z**2) / 2) for z in images)
    return sent, scores.argmax(1)


def assert_same_rate(estimate, outcomes):
    """For an estimate from at least four times as many samples as the outcomes."""
    assert abs(estimate - outcomes.mean()) < 4.5 * outcomes.std() / len(outcomes) ** 0.5


def test_dsq128_has_the_published_error_rate():
    result = mj.simulate(mj.Link(dsq128(), delta=32.0, sigma=0.6), 1e6, method="auto")
    assert_binomial(result.errors, 1e6, 0.0365049)
    assert result.method == "plain"


def test_map_and_ml_agree_with_numpy_at_narrow_and_wide_noise():
    link, sigmas = mj.Link(PSK, PRIORS, 4.0, 1.0), np.array([0.2, 1.5])
    result = mj.sweep(4 / sigmas, link=link, samples=400_001)
    assert result.analytic.isnull().all()
    for sigma, estimates in zip(sigmas, result.estimate.values, strict=True):
        for rule, estimate in zip(("map", "ml"), estimates, strict=True):
            noisy = link.replace(sigma=sigma)
            assert_same_rate(estimate, np.not_equal(*numpy_decisions(noisy, noisy, rule, 50_000)))


@pytest.mark.slow
def test_qam_batched_with_another_link_runs_on_the_torus():
    square = mj.qam(16, 8.0, 0.4, [0.4, 0.3, 0.2, 0.1])
    moved = jax.tree.map(lambda x: x.at[5].add(0.9j) if x.dtype.kind == "c" else x, square)
    doubtful = moved.replace(sigma=0.9, priors=moved.priors[::-1])
    for link, receiver in ((moved, moved), (moved, square), (square, doubtful)):
        options = {"receiver": receiver, "count": "bits", "labels": LABELS}
        result = mj.simulate(link, 400_001, **options)
        sent, decided = numpy_decisions(link, receiver, "map")
        wrong = (LABELS[sent] ^ LABELS[decided])[:, None] >> np.arange(4) & 1
        assert_same_rate(result.estimate, wrong.mean(1))
        with pytest.raises(ValueError, match='use method "plain", or "auto"'):
            mj.simulate(link, 100, method="importance", receiver=receiver)
    with cut_up(tile=2**16, job=1, launch=4):
        np.testing.assert_equal(tuple(mj.simulate(link, 400_001, **options)), tuple(result))


@pytest.mark.slow
def test_em_learns_the_joint_priors():
    link = mj.qam(4, 5.0, 1.0, [0.2, 0.8])
    options = {"rule": "estimated", "estimator": "em", "block": 5001}
    # The binary link errs with probability 0.15313 under MAP, and 0.21112 under ML.
    assert_binomial(mj.simulate(link, 4e5, **options).errors, 4e5, 1 - (1 - 0.15313) ** 2)
    # Each axis alone is equally likely to be high or low, so only joint priors help.
    diagonal = link.replace(priors=[0.5, 0.0, 0.5, 0.0])
    outcomes = np.not_equal(*numpy_decisions(diagonal, diagonal, "map"))
    assert_same_rate(mj.simulate(diagonal, 4e5, **options).estimate, outcomes)


def test_refusals():
    link = mj.Link(PSK[:2], delta=4.0, sigma=0.3)
    with pytest.raises(ValueError, match='use method "plain", or "auto"'):
        mj.sweep(10, link=link, samples=100, method="importance")
    with pytest.raises(ValueError, match=r"no analytic error rate.*needs samples"):
        mj.sweep(10, link=link)
    for estimator in ("two-step", "iterated"):
        with pytest.raises(ValueError, match='use estimator "em"'):
            mj.simulate(link, 100, rule="estimated", estimator=estimator)
    with pytest.raises(ValueError, match="tap holds complex numbers"):
        mj.monte_carlo(lambda key, tap: tap.real > 0, {"tap": [0.5, 1j]}, 10)
