import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import assert_close
from scipy import optimize, stats

import modjax as mj

METHODS = ("two-step", "iterated", "em")


def draw(link, shape, seed=0):
    return np.asarray(mj.sample(jax.random.key(seed), link, shape)[1])


def likelihoods(link, y):
    centres = np.asarray(link.symbols, float)[:, None] + float(link.delta) * np.arange(-6, 7)
    return stats.norm.pdf(np.asarray(y, float)[:, None, None], centres, float(link.sigma)).sum(-1)


def test_two_step_is_the_papers_formula_clipped(dtype, library):
    y = np.where(np.arange(100) < np.array([[0], [30], [50], [70], [100]]), 1.0, -1.0)
    pe, ones = 0.21112271324, (y > 0).mean(-1)
    pi0 = np.clip((ones - (1 - pe)) / (2 * pe - 1), 0, 1)
    assert_close(mj.estimate_prior(mj.binary(5.0, 1.0, 0.99), y), np.c_[pi0, 1 - pi0], "integral")


def test_iterated_undoes_the_bias_of_each_rounds_rule(x64):
    link = mj.binary(6.0, 1.0, 0.25)
    y = draw(link, 400)
    rounds = [float(mj.estimate_prior(link, y)[0])]
    for _ in range(8):
        pi0 = np.mean(rounds)
        believed = ([-1.5, 1.5], [pi0, 1 - pi0], 6, 1)
        miss0, miss1 = (
            float(oracle.error([-1.5, 1.5], sent, 6, 1, believed)) for sent in ([1, 0], [0, 1])
        )
        zeros = np.mean(np.argmax(likelihoods(link, y) * believed[1], -1) == 0)
        rounds.append((zeros - miss1) / (1 - miss0 - miss1))
    assert abs(np.mean(rounds) - rounds[0]) > 1e-4
    assert_close(mj.estimate_prior(link, y, "iterated")[0], np.mean(rounds), "integral")


def test_iterated_does_not_amplify_rounding_errors(x64):
    y = draw(mj.binary(4.0, 1.0, 0.75), (100, 50)).astype(np.float32)
    single, double = (
        mj.estimate_prior(mj.binary(*np.array([4, 1], dtype)), y, "iterated")
        for dtype in (np.float32, np.float64)
    )
    assert single.dtype == np.float32 and double.dtype == np.float64
    assert_close(single, double)


def test_iterated_beats_two_steps_for_a_rare_symbol():
    link = mj.binary(8.0, 1.0, 0.02)
    y = draw(link, (2000, 1000))
    two_step, iterated = (
        np.mean((mj.estimate_prior(link, y, method)[:, 0] - 0.02) ** 2) for method in METHODS[:2]
    )
    assert 0.45 < iterated / two_step < 0.6


@pytest.mark.parametrize(
    ("ratio", "pi0"), [(3.0, 0.3), (3.0, 0.02), (5.0, 0.05), (5.0, 1.0), (40.0, 0.001)]
)
def test_em_finds_the_maximum_of_the_likelihood(dtype, library, ratio, pi0):
    link = mj.binary(ratio, 1.0, pi0)
    y = draw(link, (8, 2000))

    def maximum(block):
        f0, f1 = likelihoods(link, block).T

        def score(p):
            return ((f0 - f1) / (p * f0 + (1 - p) * f1)).sum()

        return (
            0 if score(0) <= 0 else 1 if score(1) >= 0 else optimize.brentq(score, 0, 1, xtol=1e-15)
        )

    assert_close(
        mj.estimate_prior(link, y, "em")[:, 0], [maximum(block) for block in y], "integral"
    )


@pytest.mark.parametrize("sigma", [0.2, 0.9, 1.6])
def test_em_for_many_symbols_meets_the_conditions_for_a_maximum(dtype, sigma):
    link = mj.pam(8, 16.0, sigma, priors=[0.3, 0.0, 0.1, 0.05, 0.0, 0.25, 0.2, 0.1])
    y = draw(link, 4000)
    priors = np.asarray(mj.estimate_prior(link, y, "em"))
    each = likelihoods(link, y)
    score = ((each / (each @ priors)[:, None]).mean(0) - 1).astype(dtype)
    assert_close(np.where(priors > 0, score, np.maximum(score, 0)), np.zeros(8), "integral")
    assert (
        mj.decide(link, y, "estimated", estimator="em").tolist()
        == np.argmax(each * priors, -1).tolist()
    )


def test_em_is_efficient_where_the_two_step_estimate_is_not():
    link = mj.binary(5.0, 1.0, 0.05)
    y = draw(link, (1000, 5000))
    # The score times the bound has exactly the bound's variance. Measuring against it on the same
    # samples removes most of the noise in a variance from 1000 blocks.
    f0, f1 = (sum(np.exp(-((y - h - 5 * k) ** 2) / 2) for k in (-1, 0, 1)) for h in (-1.25, 1.25))
    ideal = np.var(
        ((f0 - f1) / (0.05 * f0 + 0.95 * f1)).sum(-1) * float(mj.cramer_rao_bound(link, 5000))
    )
    assert ideal == pytest.approx(float(mj.cramer_rao_bound(link, 5000)), rel=0.15)

    two_step, em = (
        np.var(np.asarray(mj.estimate_prior(link, y, m))[:, 0]) / ideal for m in ("two-step", "em")
    )
    assert em == pytest.approx(1.0, rel=0.05)
    assert two_step == pytest.approx(1.64, rel=0.1)


def test_cramer_rao_bound_matches_quadrature(dtype, library):
    def bound(ratio, pi0):
        def integrand(y):
            f0, f1 = (oracle.density(y - h, ratio, 1) for h in (-0.25 * ratio, 0.125 * ratio))
            return (f0 - f1) ** 2 / (pi0 * f0 + (1 - pi0) * f1)

        with mp.workdps(18):
            return 1 / (
                10
                * mp.quad(
                    integrand, mp.linspace(-ratio / 2, ratio / 2, 17), method="gauss-legendre"
                )
            )

    ratio, pi0 = np.array([2.0, 5.0, 5.0, 24.0]), np.array([0.5, 0.0625, 0.0, 0.25])
    got = mj.cramer_rao_bound(mj.binary(ratio, 1.0, pi0, -0.25 * ratio, 0.125 * ratio), 10)
    assert_close(
        np.log(got), [mp.log(bound(*case)) for case in zip(ratio, pi0, strict=True)], "integral"
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.slow
def test_estimates_survive_degenerate_input(dtype, library, method, count):
    link = mj.binary([5.0, 0.01, 5.0, 1e4, 1.5], 1.0, 0.5, -0.3, [1.0, -0.297, -0.3, 2000.0, 0.4])
    priors = np.asarray(mj.estimate_prior(link, np.full((count, 5), 0.7), method, axis=0))
    assert ((priors >= 0) & (priors <= 1)).all()
    assert_close(priors.sum(-1), np.ones(5))
    assert priors[0, 1] == priors[3, 0] == 1


@pytest.mark.parametrize("method", METHODS)
def test_the_estimated_rule_is_map_with_the_estimate(method):
    link = mj.binary([4.0, 6.0, 9.0], 1.0, 0.25)
    y = draw(link, 300)
    priors = mj.estimate_prior(link, y, method, axis=0)
    decisions = mj.decide(link, y, "estimated", estimator=method, axis=0)
    np.testing.assert_array_equal(decisions, mj.decide(link.replace(priors=priors), y))
    column = jax.tree.map(lambda x: x[:, None], link)
    for same in (link, column):
        np.testing.assert_array_equal(mj.estimate_prior(same, y.T, method), priors)


def test_em_is_differentiable(x64):
    y = jnp.asarray(draw(mj.binary(5.0, 1.0, 0.3), 50))
    estimate = jax.jit(
        jax.value_and_grad(lambda s: mj.estimate_prior(mj.binary(5.0, s), y, "em")[0])
    )
    assert_close(
        estimate(1.0)[1], (estimate(1 + 1e-5)[0] - estimate(1 - 1e-5)[0]) / 2e-5, "hessian"
    )


@pytest.mark.parametrize("priors", [[0.2, 0.8], [0.1, 0.4, 0.2, 0.3]])
def test_em_on_one_long_block(dtype, priors):
    link = mj.pam(len(priors), 5.0, 2 / len(priors), priors)
    y = draw(link, 40_000)
    found, each = np.asarray(mj.estimate_prior(link, y, "em")), likelihoods(link, y)
    assert_close((each / (each @ found)[:, None]).mean(0).astype(dtype), np.ones(len(priors)))
