"""`expectation` and `bitwise_information` against quadrature that shares nothing with them."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from helpers import assert_close, exact, random_fields
from scipy.special import logsumexp

import modjax as mj

RATIOS = np.array([0.1, 1, 2.9, 6, 16.9, 17.1, 40, 300, 1e4])
PRIORS = np.array([0.5, 0.375, 0.125])


def fields():
    """With Δ = 4: a symbol beside the seam, one on it or at 0, and one from outside the circle."""
    sigma = exact(4 / RATIOS)
    beside, special = 2 - np.minimum(sigma, 1.5) * 0.7, np.resize([-2.0, 0.0], len(RATIOS))
    return exact(np.stack([beside, special, np.full_like(sigma, 6.5)], -1)), sigma


def jumping(library, index, y, gain):
    return (y - gain * index) ** 2 + library.exp(y / 2) * library.sin(3 * y)


@functools.cache
def reference():
    """For each link and symbol: the mean, and its slopes in the symbol and in σ, times σ."""

    def means(index, symbol, sigma):
        @functools.cache
        def terms(y):
            z = [
                (y - symbol + 4 * k) / sigma for k in range(-4 - int(3 * sigma), 5 + int(3 * sigma))
            ]
            masses = [(x, mp.npdf(x) / sigma) for x in z if abs(x) < 12]
            loss = jumping(mp, index, y, 0.75)
            factors = (lambda x: 1, lambda x: x, lambda x: x * x - 1)
            return [loss * mp.fsum(factor(x) * mass for x, mass in masses) for factor in factors]

        cuts = {symbol + 4 * k + n * sigma for k in range(-3, 3) for n in range(-12, 13, 4)}
        cuts = sorted({-2, 0, 2} | {cut for cut in cuts if abs(cut) < 2})
        return [
            mp.quad(lambda y, n=n: terms(y)[n], cuts, method="gauss-legendre") for n in range(3)
        ]

    with mp.workdps(17):
        rows = [
            [means(index, mp.mpf(h), mp.mpf(sigma)) for index, h in enumerate(symbols)]
            for symbols, sigma in zip(*fields(), strict=True)
        ]
    return np.moveaxis(np.array(rows, float), -1, 0)


@pytest.mark.slow
def test_a_loss_that_jumps_and_its_gradients_match_mpmath(dtype):
    def mean(symbols, logits, delta, sigma, gain):
        link = mj.Link(symbols, jax.nn.softmax(logits), delta, sigma)
        return mj.expectation(lambda i, y: jumping(jnp, i.astype(y.dtype), y, gain), link)

    (symbols, sigma), (means, in_symbol, in_sigma) = fields(), reference()
    point = [np.asarray(x, dtype) for x in (symbols, np.log(PRIORS), 4, sigma, 0.75)]
    each = jax.vmap(jax.value_and_grad(mean, range(5)), (0, None, None, 0, None))
    value, slopes = jax.jit(each)(*point)
    assert_close(value, means @ PRIORS, "integral")
    assert_close(slopes[0] * dtype(sigma[:, None]), in_symbol * PRIORS, "gradient")
    assert_close(slopes[1], PRIORS * (means - (means @ PRIORS)[:, None]), "gradient")
    assert_close(slopes[3] * dtype(sigma), in_sigma @ PRIORS, "gradient")

    if dtype is np.float64:  # Differences of values that were just checked, for Δ and the closure.
        for place, step in ((2, 1e-5 * np.minimum(sigma, 1)), (4, np.full_like(sigma, 1e-4))):
            moved = [[*point[:place], point[place] + s, *point[place + 1 :]] for s in (step, -step)]
            batched = jax.jit(jax.vmap(mean, (0, None, 0, 0, 0)))
            after, before = (batched(*x[:2], *np.broadcast_arrays(*x[2:])) for x in moved)
            np.testing.assert_allclose(slopes[place], (after - before) / (2 * step), 1e-6, 1e-6)


def test_the_slope_that_sampling_gets_wrong(dtype):
    def mean(x):
        return mj.expectation(lambda _, y: (y - 1) ** 2, mj.binary(4.0, 1.0, h0=x, h1=x))

    value, slope = jax.jit(jax.value_and_grad(mean))(1.5)
    np.testing.assert_allclose([value, slope], [2.133621, 1.357165], rtol=0, atol=2e-6)


@pytest.mark.slow
def test_a_cross_entropy_is_what_the_information_lacks(dtype):
    symbols, priors, delta, sigma = random_fields(3, 40, 4, (0.1, 40))
    priors[::3] = [0.5, 0, 0.25, 0.25]  # Such a symbol's loss is infinite.
    link = mj.Link(symbols, priors, delta, sigma)

    def surprise(indices, y):
        assert indices.shape == y.shape == (1024, 40)
        return -jnp.take_along_axis(mj.log_posterior(link, y), indices[..., None], -1)

    entropy = -(priors * np.log(np.where(priors > 0, priors, 1))).sum(-1)
    lack = entropy - np.log(2) * np.asarray(mj.mutual_information(link), float)
    assert_close(mj.expectation(surprise, link), lack[:, None], "integral")


def test_the_function_sees_only_what_sample_could_draw(dtype):
    symbols, sigma = fields()
    link = mj.Link(symbols, PRIORS, 4.0, sigma * 1e-3)
    inside = mj.expectation(lambda i, y: jnp.where((y >= -2) & (y < 2) & (i < 3), 1, np.nan), link)
    assert_close(inside, np.ones(len(sigma)))
    with pytest.raises(ValueError, match="a value for each sample"):
        mj.expectation(lambda _, y: y.mean(), link)
    with pytest.raises(TypeError, match=r"function must take \(indices, y\), got Link"):
        mj.expectation(link, lambda _, y: y)


def bitwise_by_brute_force(link, receiver, labels):
    """The trapezoidal rule on the whole circle, finely, with explicit images."""
    y = link[2] * np.arange(6000)[:, None] / 6000

    def log_joint(symbols, priors, delta, sigma):
        images = (y - symbols + delta * np.arange(-12, 13)[:, None, None]) / sigma
        with np.errstate(divide="ignore"):
            return logsumexp(-(images**2) / 2, 0) + np.log(priors)

    joint, believed = np.exp(log_joint(*link)), log_joint(*receiver)
    joint, priors = joint / joint.sum(), link[1][link[1] > 0]
    nats = -priors @ np.log(priors)
    for place in range(3):
        for value in (0, 1):
            half = (labels >> place) & 1 == value
            log_q = logsumexp(believed[:, half], 1) - logsumexp(believed, 1)
            nats += joint[:, half].sum(1) @ log_q
    return nats / np.log(2)


@pytest.mark.parametrize("mismatched", [False, True])
@pytest.mark.slow
def test_bitwise_information_matches_brute_force(dtype, library, mismatched):
    true = symbols, priors, delta, sigma = random_fields(1, 6, 8, (0.2, 12))
    priors[1] = [0.25, 0, 0.25, 0, 0.125, 0.125, 0.125, 0.125]
    factors = np.array([1 / 3, 1 / 3, 2, 1 / 3, 0.7, 1 / 3])
    believed = exact(symbols + sigma[:, None] / 2), priors[:, ::-1], delta, exact(sigma * factors)
    believed, labels = believed if mismatched else true, np.array([3, 0, 6, 5, 1, 7, 2, 4])
    pairs = zip(zip(*true, strict=True), zip(*believed, strict=True), strict=True)
    got = mj.bitwise_information(mj.Link(*true), labels, mj.Link(*believed) if mismatched else None)
    assert_close(got, [bitwise_by_brute_force(*pair, labels) for pair in pairs], "integral")


@pytest.mark.slow
def test_one_bit_carries_the_mutual_information_and_its_gradient(x64):
    parameters = mj.binary(5.0, [0.2, 1.0, 2.0, 1.0], [0.3, 0.3, 0.3, 0], h1=0.5).unconstrained()

    @jax.jit
    @jax.value_and_grad
    def excess(parameters):
        link = mj.Link.from_unconstrained(parameters)
        return (mj.bitwise_information(link) - mj.mutual_information(link)).sum()

    for zeros in jax.tree.leaves(excess(parameters)):
        assert_close(zeros, np.zeros(zeros.shape), "gradient")
