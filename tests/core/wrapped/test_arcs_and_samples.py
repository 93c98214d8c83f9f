import jax
import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import assert_close, batch_gradient, exact
from scipy import stats

from modjax import wrapped_normal


@pytest.mark.slow
def test_arcs_of_any_length_match_mpmath(dtype, library):
    rng, count = np.random.default_rng(0), 300
    sigma = exact(4 / np.geomspace(0.1, 1e4, count))
    start = exact(
        rng.choice([0, 2, -2, 7.3], count) + np.minimum(sigma, 1) * rng.normal(size=count)
    )
    end = exact(start + np.minimum(3.99, sigma * 10 ** rng.uniform(-5, 2, count)))
    start, end, sigma = (x[end > start] for x in (start, end, sigma))
    cases = list(zip(start, end, sigma, strict=True))
    masses = [oracle.mass(a, b, 4, s) for a, b, s in cases]
    assert_close(
        wrapped_normal.log_arc_probability(start, end, 4, sigma), list(map(mp.log, masses))
    )

    slopes = [
        [sign * oracle.density(x, 4, s) / mass for sign, x in ((-1, a), (1, b))]
        for (a, b, s), mass in zip(cases, masses, strict=True)
    ]
    got = batch_gradient(
        lambda a, b: wrapped_normal.log_arc_probability(a, b, 4, sigma), dtype(start), dtype(end)
    )
    near = np.abs([float(mp.log(mass)) for mass in masses]) < 1e3
    assert_close(np.stack(got, -1)[near], np.array(slopes, float)[near], "gradient", by_row=True)


def test_arcs_across_the_seam_and_at_the_limits(dtype, library):
    arc = wrapped_normal.log_arc_probability
    assert np.exp(arc(2.5, 4.0, 2 * np.pi, 1.0)) == pytest.approx(0.0173103, abs=5e-8)
    start = np.array([-0.35, 0.1, 0.3, 100.3, -977.7], dtype)
    assert_close(arc(start, start + dtype(0.7), 0.7, 0.01), np.zeros(5))
    assert (arc(start, start, 0.7, 0.01) == -np.inf).all()
    assert_close(arc(2**60 + 1, 2**60 + 3, 4, 1), mp.log(oracle.mass(1, 3, 4, 1)))
    for end in (0.9, 5.1):
        with pytest.raises(ValueError, match="end - start must lie between 0 and delta"):
            arc(1.0, end, 4.0, 1.0)
        assert np.isnan(jax.jit(arc)(1.0, end, 4.0, 1.0))


def test_the_cdf_keeps_its_digits_just_above_the_seam(dtype, library):
    x, sigma = np.broadcast_arrays(exact([[-2 + 1e-6], [-2 + 1e-3]]), [0.5, 1.0, 3.0])
    want = [mp.log(oracle.mass(-2, at, 4, s)) for at, s in zip(x.flat, sigma.flat, strict=True)]
    assert_close(np.log(wrapped_normal.cdf(x, 4, sigma)).ravel(), want)


def test_samples_follow_the_distribution(dtype):
    sigma = np.array([1e-4, 0.3, 1.0, 1e9])
    draws = np.asarray(wrapped_normal.sample(jax.random.key(0), 50_000, 3.0, sigma), float)
    assert draws.shape == (50_000, 4) and draws.min() >= -1.5 and draws.max() < 1.5
    turns = 3.0 * np.arange(-4, 5)[:, None]
    for column, s in zip(draws.T[:3], sigma, strict=False):
        below = (stats.norm.cdf((column + turns) / s) - stats.norm.cdf((turns - 1.5) / s)).sum(0)
        assert stats.kstest(below, "uniform").pvalue > 1e-3
    assert stats.kstest(draws[:, 3], "uniform", (-1.5, 3)).pvalue > 1e-3
