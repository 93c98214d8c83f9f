import functools

import jax
import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import assert_close, random_fields

import modjax as mj

SYMBOLS, PRIORS, DELTA, SIGMA = FIELDS = random_fields(3, 8, 4)
# The first symbol owns two arcs; one symbol is never sent; two coincide.
SYMBOLS[0], PRIORS[0], DELTA[0], SIGMA[0] = (
    [0, -1.25, 1.25, 2],
    [0.375, 0.3125, 0.3125, 0],
    5,
    1.8125,
)
PRIORS[3] = [0, 0.5, 0.25, 0.25]
SYMBOLS[5, 2] = SYMBOLS[5, 0]
LINKS = [[x.tolist() for x in row] for row in zip(*FIELDS, strict=True)]


@functools.cache
def found(row):
    return oracle.brackets(*LINKS[row])


def test_map_error_matches_mpmath(dtype, library):
    want = [mp.log(oracle.error(*link, found=found(n))) for n, link in enumerate(LINKS)]
    assert_close(mj.log_error_probability(mj.Link(*FIELDS)), want)


def test_regions_match_mpmath(dtype, library):
    regions = jax.tree.map(np.asarray, mj.decision_regions(mj.Link(*FIELDS)))
    assert (regions.symbol[0] == 0).sum() == 2
    for n, link in enumerate(LINKS):
        arcs, delta = oracle.arcs(*link, found=found(n)), link[2]
        want = sorted(((a / delta + 0.5) % 1 - 0.5, (b - a) / delta, owner) for a, b, owner in arcs)
        start, width, symbol = (field[n, : len(want)] for field in regions)
        assert symbol.tolist() == [arc[2] for arc in want]
        assert (regions.symbol[n, len(want) :] == -1).all()
        assert_close(width / dtype(delta), [arc[1] for arc in want])
        assert_close(start / dtype(delta), [arc[0] for arc in want] if len(want) > 1 else [-0.5])


@functools.cache
def mismatched_reference():
    believed = random_fields(4, 8, 4)[1], DELTA, SIGMA * 2
    receivers = [[x.tolist() for x in row] for row in zip(SYMBOLS[:, ::-1], *believed, strict=True)]
    ml = [(link[0], [1] * 4, *link[2:]) for link in LINKS]
    logs = [
        [mp.log(oracle.error(*link, r)) for link, r in zip(LINKS, rs, strict=True)]
        for rs in (ml, receivers)
    ]
    return (SYMBOLS[:, ::-1], *believed), *logs


def test_ml_and_mismatched_errors_match_mpmath(dtype, library):
    receiver, ml, mismatched = mismatched_reference()
    assert_close(mj.log_error_probability(mj.Link(*FIELDS), "ml"), ml)
    assert_close(
        mj.log_error_probability(mj.Link(*FIELDS), receiver=mj.Link(*receiver)), mismatched
    )


@pytest.mark.parametrize("labels", [None, [3, 0, 1, 2], [[0, 0], [1, 1], [0, 1], [1, 0]]])
def test_bit_error_matches_mpmath(dtype, library, labels):
    words = labels or [0b00, 0b01, 0b11, 0b10]
    words = [2 * w[0] + w[1] if isinstance(w, list) else w for w in words]

    def cost(i, j):
        return mp.mpf((words[i] ^ words[j]).bit_count()) / 2

    want = [mp.log(oracle.error(*link, cost=cost, found=found(n))) for n, link in enumerate(LINKS)]
    assert_close(mj.log_bit_error_probability(mj.Link(*FIELDS), labels=labels), want)


def moved(link, t):
    """A path along which every field changes."""
    symbols, priors, delta, sigma = link
    symbols = [h + t * sigma * d for h, d in zip(symbols, [0.5, -0.25, 0.125, 1], strict=True)]
    priors = [p + t * d for p, d in zip(priors, [0.01, -0.03, 0.015, 0.005], strict=True)]
    return symbols, priors, delta + t * sigma / 4, sigma * (1 + t / 2)


@functools.cache
def path_reference(bits):
    def cost(i, j):
        return mp.mpf((i ^ i >> 1 ^ j ^ j >> 1).bit_count()) / 2 if bits else i != j

    def log_rate(t):
        return mp.log(oracle.error(*moved(LINKS[2], t), cost=cost, found=found(2)))

    return oracle.derivatives(log_rate, [0], [1])


@pytest.mark.slow
def test_symbol_error_has_two_right_derivatives(dtype):
    slope = jax.grad(lambda t: mj.log_error_probability(mj.Link(*moved(LINKS[2], t))))
    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    _, [want_first], [[want_second]] = path_reference(False)
    assert_close(first, want_first, "gradient")
    assert_close(second, want_second, "hessian")


def test_bit_error_and_regions_follow_their_edges(x64):
    def outputs(t):
        link = mj.Link(*moved(LINKS[2], t))
        return mj.log_bit_error_probability(link), mj.decision_regions(link)[:2]

    with_slopes = jax.jit(lambda t: jax.jvp(outputs, (t,), (1.0,)))
    slope, edges = with_slopes(0.0)[1]
    assert_close(slope, path_reference(True)[1][0], "gradient")
    after, before = (np.array(with_slopes(t)[0][1]) for t in (1e-5, -1e-5))
    assert_close(np.array(edges), (after - before) / 2e-5, "hessian")


@pytest.mark.slow
def test_a_zero_prior_leaves_gradients_finite(dtype):
    link = mj.Link([0.0, 0.25, 0.5], [0.0, 0.5, 0.5], 1.0, [0.1, 0.001])

    def everything(link):
        return (mj.log_error_probability(link) + mj.mutual_information(link)).sum()

    value, gradient = jax.jit(jax.value_and_grad(everything))(link)
    assert all(np.isfinite(x).all() for x in (value, *jax.tree.leaves(gradient)))


@pytest.mark.parametrize("rule", ["map", "ml"])
def test_the_slope_in_a_prior_of_zero_is_the_error_rate_of_its_symbol(dtype, rule):
    def pe(priors):
        return mj.error_probability(mj.Link([0.0, 0.0, 0.5], priors, 1.0, 0.033), rule)

    priors = np.array([0.5, 0, 0.5], dtype)
    assert pe(priors) < 1e-13
    assert_close(jax.grad(pe)(priors), [0, 1, 0], "gradient")


def test_pam_of_two_is_binary(dtype):
    pam, binary = mj.pam(2, 5.0, 1.0), mj.binary(5.0, 1.0)
    assert jax.tree.all(jax.tree.map(np.array_equal, pam, binary))
    assert_close(mj.bit_error_probability(pam), 0.2111227132, "integral")


def test_a_third_symbol_that_is_never_sent_changes_nothing(dtype):
    symbols, priors, delta, sigma = random_fields(5, 8, 2)
    padded = mj.Link(
        np.tile(symbols, 2) + np.array([0, 0, 1, 2]), np.pad(priors, ((0, 0), (0, 2))), delta, sigma
    )
    assert_close(
        mj.log_error_probability(padded),
        mj.log_error_probability(mj.Link(symbols, priors, delta, sigma)),
    )
