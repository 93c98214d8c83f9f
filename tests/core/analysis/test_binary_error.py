import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import assert_close, batch_gradient, exact

import modjax as mj

# Rows of Δ, σ, π0, h0 and h1.
CASES = exact(
    [
        [2.5, 1.0, 0.48, -0.5, 0.6],
        [3.0, 1.0, 0.45, 1.2, -0.2],
        [5.0, 1.0, 0.2, -1.25, 1.25],
        [5.0, 1.0, 0.5, -1.0, 0.7],
        [5.0, 1.0, 0.03, -1.25, 1.25],
        [5.0, 1.0, 0.7, 7.4, -6.3],
        [0.9, 0.1, 1e-4, 0.3, -0.2],
        [40.0, 1.0, 0.9, -10.0, 10.0],
        [7.0, 0.01, 0.3, 3.49, -3.48],
        [1.0, 1e-3, 0.25, 0.0, 0.375],
        [1.0, 1e-4, 0.6, -0.1, 0.2],
    ]
)
SCALES = np.where(np.arange(5) == 2, np.minimum(CASES, 1 - CASES), CASES[:, 1:2])


def fields(delta, sigma, pi0, h0, h1):
    return [h0, h1], [pi0, 1 - pi0], delta, sigma


def mismatch(delta, sigma, pi0, h0, h1):
    """A receiver that is wrong in everything, and moves with the link."""
    return delta, sigma * 1.125, (pi0 + 0.5) / 2, h0 + sigma / 8, h1 - sigma / 16


RECEIVERS = {
    "map": lambda *link: link,
    "ml": lambda delta, sigma, pi0, h0, h1: (delta, sigma, 0.5, h0, h1),
    "mismatched": mismatch,
}


@functools.cache
def reference(rule):
    rows = []
    for case, scales in zip(CASES, SCALES, strict=True):
        found = oracle.brackets(*fields(*RECEIVERS[rule](*map(mp.mpf, case))))

        def log_pe(*link, found=found):
            return mp.log(
                oracle.error(*fields(*link), fields(*RECEIVERS[rule](*link)), found=found)
            )

        rows.append(oracle.derivatives(log_pe, case, scales))
    return [np.array(column, float) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("rule", RECEIVERS)
@pytest.mark.slow
def test_log_pe_and_two_derivatives_match_mpmath(dtype, rule):
    def log_pe(point):
        if rule == "mismatched":
            return mj.log_error_probability(
                mj.binary(*point), receiver=mj.binary(*mismatch(*point))
            )
        return mj.log_error_probability(mj.binary(*point), rule)

    def twice(point):
        value, gradient = jax.value_and_grad(log_pe)(point)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jit(jax.vmap(jax.jacfwd(twice, has_aux=True)))(
        CASES.astype(dtype)
    )
    scales, want = SCALES.astype(dtype), reference(rule)
    # In float32, the receiver's symbols round by 1e-5 σ in the row where they straddle the seam.
    rows = (
        np.arange(len(CASES)) != 8 if (rule, dtype) == ("mismatched", np.float32) else slice(None)
    )
    assert_close(value[rows], want[0][rows])
    assert_close(gradient * scales, want[1], "gradient", by_row=True)
    assert_close(hessian * scales[:, None] * scales[..., None], want[2], "hessian", by_row=True)


@pytest.mark.slow
def test_derivatives_outside_jit_match_mpmath(dtype):
    """NumPy finds the gradient, and one link's Hessian has a program of its own."""

    def log_pe(point):
        return mj.log_error_probability(mj.binary(*point))

    points, scales, want = CASES.astype(dtype), SCALES.astype(dtype), reference("map")
    gradient = np.array([jax.grad(log_pe)(x) for x in points])
    hessian = np.array([jax.hessian(log_pe)(x) for x in points])
    assert_close(gradient * scales, want[1], "gradient", by_row=True)
    assert_close(hessian * scales[:, None] * scales[..., None], want[2], "hessian", by_row=True)


@pytest.mark.slow
@pytest.mark.any_rounding
def test_a_function_of_pe_has_a_third_derivative(x64):
    def square(sigma):
        return mj.log_error_probability(mj.binary(5.0, sigma, 0.25, -1.0, 1.25)) ** 2

    bend = jax.jit(jax.value_and_grad(jax.jacfwd(jax.grad(square))))
    (_, third), (below, _), (above, _) = (bend(0.75 + step) for step in (0, -1e-5, 1e-5))
    assert float(third) == pytest.approx(float(above - below) / 2e-5, rel=1e-7)


@pytest.mark.parametrize("rule", ["map", "ml"])
def test_a_useless_channel_leaves_only_guessing(dtype, library, rule):
    ratio, pi0 = (
        x.ravel().astype(dtype) for x in np.meshgrid([1e-6, 0.1, 0.4, 0.7], [0.3, 0.5, 0.9])
    )

    def pe(ratio, pi0):
        return mj.error_probability(mj.binary(ratio, 1.0, pi0, -0.2 * ratio, 0.1 * ratio), rule)

    assert_close(pe(ratio, pi0), np.minimum(pi0, 1 - pi0) if rule == "map" else np.full(12, 0.5))
    in_ratio, in_pi0 = batch_gradient(pe, ratio, pi0)
    assert_close(in_ratio * ratio, np.zeros(12), "gradient")
    assert_close(in_pi0, np.sign(0.5 - pi0) * (rule == "map"), "gradient")


def test_tails(dtype):
    link = mj.binary(1.0, 0.025, h0=0.0, h1=0.5)
    np.testing.assert_allclose(mj.error_probability(link), 1.5239706e-23, rtol=2e-5)

    def log_pe(sigma):
        return mj.log_error_probability(mj.binary(1.0, sigma, h0=0.0, h1=0.5))

    value, (slope, bend) = (
        log_pe(1e-3),
        jax.jit(lambda s: jax.jvp(jax.grad(log_pe), (s,), (1.0,)))(1e-3),
    )
    want = oracle.derivatives(lambda s: mp.log(2 * mp.ncdf(-0.25 / s)), [1e-3], [1])
    np.testing.assert_allclose([value, slope], [-31255.747, 6.2501e7], rtol=1e-6)
    assert_close(bend, want[2][0][0], "gradient")


def test_extreme_snr_stays_right(dtype, library):
    sigma, spacing = np.geomspace(1e-5, 1e-12, 12), np.linspace(0.13, 0.49, 12)
    link = mj.binary(1.0, sigma, 0.3, -0.11, spacing - 0.11)
    np.testing.assert_allclose(
        mj.log_error_probability(link), -(spacing**2) / 8 / sigma**2, rtol=1e-5
    )


@pytest.mark.parametrize("rule", ["map", "ml", "estimated"])
def test_certain_priors_and_coinciding_symbols(dtype, library, rule):
    link = mj.binary(
        [5, 5, 500, 5, 5], 1, [0, 1, 0, 0.3, 0.8], -1.25, [1.25, 1.25, 100, -1.25, 3.75]
    )
    pe, pull_back = jax.vjp(lambda x: mj.error_probability(x, rule, block=3), link)
    expected = {"map": [0, 0, 0, 0.3, 0.2], "ml": [0.2111227132, 0.2111227132, 0, 0.7, 0.2]}
    certain = float(oracle.two_step_error([-1.25, 1.25], 0, 5, 1, 3))
    assert_close(pe, expected.get(rule, [certain, certain, 0, 0.7, 0.2]), "integral")
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(pull_back(jnp.ones_like(pe))))


@functools.cache
def two_step_reference(block):
    return [
        mp.log(oracle.two_step_error(case[3:], case[2], *case[:2], block))
        for case in CASES[[1, 2, 5, 7]]
    ]


@pytest.mark.parametrize("block", [1, 6])
def test_estimated_rule_matches_mpmath(dtype, library, block):
    got = mj.log_error_probability(mj.binary(*CASES[[1, 2, 5, 7]].T), "estimated", block)
    assert_close(got, two_step_reference(block), "integral")


@pytest.mark.slow
@pytest.mark.any_rounding
def test_estimated_rule_has_right_derivatives(x64):
    def log_pe(pi0, sigma):
        return mj.log_error_probability(mj.binary(5.0, sigma, pi0, -1.0, 1.25), "estimated", 5)

    point = jnp.array([0.25, 0.75])
    _, gradient, hessian = oracle.derivatives(
        lambda pi0, sigma: mp.log(oracle.two_step_error([-1, 1.25], pi0, 5, sigma, 5)),
        point.tolist(),
        [1, 1],
    )
    slope = jax.jacfwd(lambda x: log_pe(*x))
    got_hessian, got = jax.jit(jax.jacfwd(lambda x: (slope(x),) * 2, has_aux=True))(point)
    assert_close(got, gradient, "gradient")
    assert_close(got_hessian, hessian, "hessian")


def test_a_large_grid_equals_its_points(dtype):
    ratio, pi0 = np.linspace(1, 30, 150), np.linspace(0, 1, 131)
    grid = mj.error_probability(mj.binary(ratio[:, None], 1.0, pi0))
    rows, columns = np.random.default_rng(0).integers([[150], [131]], size=(2, 12))
    assert_close(
        np.asarray(grid)[rows, columns],
        mj.error_probability(mj.binary(ratio[rows], 1.0, pi0[columns])),
    )
