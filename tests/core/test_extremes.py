"""Links whose Δ/σ is beyond what the floating type can square, or even resolve."""

import numpy as np
import pytest
from helpers import assert_binomial, assert_close
from scipy import stats

import modjax as mj

CONSTELLATIONS = pytest.mark.parametrize(
    ("symbols", "priors"),
    [([-1.0, 1.0], [0.3, 0.7]), ([-3.0, -1.0, 1.0, 3.0], [0.4, 0.3, 0.2, 0.1])],
    ids=["binary", "four"],
)


def huge(dtype):
    return np.geomspace(1e3, np.finfo(dtype).max / 1e3, 64).astype(dtype)


@CONSTELLATIONS
@pytest.mark.slow
def test_a_vanishing_sigma_gives_a_noiseless_channel(dtype, library, symbols, priors):
    link = mj.Link(symbols, priors, 2.0 * len(symbols), 1 / huge(dtype))
    np.testing.assert_array_equal(mj.error_probability(link), 0)
    np.testing.assert_array_equal(mj.log_posterior(link, symbols[0])[:, 0], 0)
    assert_close(mj.mutual_information(link), np.full(64, stats.entropy(priors, base=2)))
    assert not mj.simulate(link.replace(sigma=1e-30), 1000).errors.any()


@CONSTELLATIONS
def test_a_huge_modulus_gives_plain_awgn(dtype, library, symbols, priors):
    link, priors = mj.Link(symbols, priors, huge(dtype), 1.0), np.array(priors)
    shifts = np.log(priors[:-1] / priors[1:]) / 2
    pe = priors[:-1] @ stats.norm.sf(1 + shifts) + priors[1:] @ stats.norm.sf(1 - shifts)
    assert_close(mj.log_error_probability(link), np.full(64, np.log(pe)))
    assert_binomial(
        mj.simulate(link.replace(delta=np.geomspace(1e3, 9e34, 64)), 10_000).errors, 10_000, pe
    )


def test_simulate_refuses_noise_that_it_cannot_hold():
    with pytest.raises(ValueError, match=r"Δ/σ of at most 1e\+35, got 1e\+37"):
        mj.simulate(mj.binary(1.0, 1e-37), 1000)
