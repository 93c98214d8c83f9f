import functools
from fractions import Fraction

import chex
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import assert_close, batch_gradient, exact

import modjax as mj
from modjax import wrapped_normal
from modjax._core.tuned.polynomials import quick_exp

RATIOS = np.r_[np.geomspace(0.1, 1e4, 40), 2.999, 3.0, 3.001, 4.0, 6.0, 6.5, 9.0, 10.0]


def cases():
    rng = np.random.default_rng(0)
    delta = exact(np.exp(rng.uniform(-3, 4, len(RATIOS))))
    return exact(delta * rng.uniform(-3, 3, len(RATIOS))), delta, exact(delta / RATIOS)


@functools.cache
def reference():
    def log_density(*point):
        return mp.log(oracle.density(*point))

    rows = [
        oracle.derivatives(log_density, case, [case[2]] * 3) for case in zip(*cases(), strict=True)
    ]
    return [np.array(column, float) for column in zip(*rows, strict=True)]


def test_logpdf_and_two_derivatives_match_mpmath(dtype, library):
    points = np.stack(cases(), -1).astype(dtype)
    sigma, (value, gradient, hessian) = points[:, 2:], reference()

    def logpdf(point):
        return wrapped_normal.logpdf(*point)

    assert_close(wrapped_normal.logpdf(*points.T), value)
    assert_close(jax.vmap(jax.grad(logpdf))(points) * sigma, gradient, "gradient", by_row=True)
    assert_close(wrapped_normal.score(*points.T) * sigma[:, 0], gradient[:, 0], "gradient")
    curvature = jax.jit(jax.vmap(jax.hessian(logpdf)))(points) * sigma[..., None] ** 2
    assert_close(curvature, hessian, "hessian", by_row=True)


def test_the_polynomial_exponential_matches_mpmath_down_to_underflow(dtype):
    info = np.finfo(dtype)
    x = -np.geomspace(1e-10, -np.log(info.tiny) - 0.01, 3000).astype(dtype)
    errors = [
        abs(got / mp.exp(at) - 1)
        for at, got in zip(x.tolist(), jax.jit(quick_exp)(x).tolist(), strict=True)
    ]
    assert max(errors) < 2 * info.eps
    ends = jax.jit(quick_exp)(np.array([0, -800, -info.max, -np.inf, np.nan], dtype))
    np.testing.assert_array_equal(ends, [1, 0, 0, 0, np.nan])


def test_cdf_matches_mpmath_and_its_slope_is_the_density(dtype, library):
    _, delta, sigma = cases()
    x = exact(
        np.minimum(delta / 8, sigma) * np.random.default_rng(1).uniform(-3.9, 3.9, len(delta))
    )
    want = [oracle.mass(-d / 2, at, d, s) for at, d, s in zip(x, delta, sigma, strict=True)]
    got = wrapped_normal.cdf(x, delta, sigma)
    assert_close(np.log(got), [mp.log(p) for p in want])
    [slope] = batch_gradient(lambda at: wrapped_normal.cdf(at, delta, sigma), x.astype(dtype))
    assert_close(slope / wrapped_normal.pdf(x, delta, sigma), np.ones_like(x), "gradient")
    assert wrapped_normal.cdf([-9, -2.5, 2.5, 9], 5, 1).tolist() == [0, 0, 1, 1]


def test_fisher_information_has_its_published_values_and_limits(dtype, library):
    sigma = np.array([0.005, 0.1, 0.25, 0.5, 1.0], dtype)
    # For wide noise, only the first harmonic is left.
    want = [
        40000,
        99.9955358998,
        7.2194770211,
        0.00408411031091,
        8 * np.pi**2 / np.exp(4 * np.pi**2),
    ]
    got = wrapped_normal.fisher_information(1.0, sigma)
    np.testing.assert_allclose(got, want, rtol=2e-5 if dtype is np.float32 else 1e-10)


def test_density_integrates_to_one_and_is_never_negative(dtype):
    delta = 2 * np.pi
    x = delta * (np.arange(4096) / 4096 - 0.5)
    pdf = wrapped_normal.pdf(x, delta, np.array([[0.05], [0.5], [2.0], [2.2], [10 * delta]]))
    assert pdf.min() >= 0
    assert_close(pdf.mean(-1) * dtype(delta), np.ones(5))
    assert_close(pdf[-1], np.full(4096, 1 / delta))


def test_density_far_from_its_peak(dtype, library):
    value, slope = jax.value_and_grad(wrapped_normal.logpdf)(0.3, 1.0, 0.003)
    chex.assert_type(value, dtype)
    chex.assert_trees_all_close((value, slope), (-4995.11, -33333.3), rtol=2e-6)


def test_score_vanishes_at_the_peak_and_the_seam(dtype, library):
    x, sigma = np.broadcast_arrays([[0.0], [0.5], [-0.5]], [0.01, 0.2, 0.5])
    [score] = batch_gradient(lambda at: wrapped_normal.logpdf(at, 1.0, sigma), x.astype(dtype))
    assert_close(score * dtype(sigma) ** 2, np.zeros((3, 3)))


@pytest.mark.parametrize("delta", [1.0, np.pi, 1e-3, 0.7])
def test_wrap_is_exact_and_stays_inside(dtype, library, delta):
    delta = dtype(delta)
    edges = np.array([-0.5, 0.5, 1.5, -1.5], dtype) * delta
    x = np.r_[
        edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf), 1e9, -1e30, -1e-20
    ].astype(dtype)
    period = Fraction(float(delta))
    want = [float((Fraction(float(at)) + period / 2) % period - period / 2) for at in x]
    for wrap in (mj.wrap, jax.jit(mj.wrap)):
        got = np.asarray(wrap(x, delta))
        assert got.tolist() == want
        assert ((got >= -delta / 2) & (got < delta / 2)).all()


def test_wrap_has_unit_slope_and_counts_turns(dtype):
    x = jnp.array([-2.5, 0.0, 2.5, 11.0])
    in_x, in_delta = batch_gradient(mj.wrap, x, jnp.full(4, 5.0))
    assert (in_x.tolist(), in_delta.tolist()) == ([1, 1, 1, 1], [0, 0, -1, -2])
