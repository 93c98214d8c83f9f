"""No result, and neither of its first two derivatives, depends on the unit of Δ and σ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import CALLS, EVERY_PATH, slow_but

import modjax as mj

LENGTHS = (
    *("wrap", "precode", "modulate", "transmit", "sample", "gaussian_noise", "expectation"),
    *("wrapped_normal.sample", "decision_regions", "required_sigma", "sigma_at_snr"),
    *("optimize_symbols", "power limit", "torus sample"),
)
POWER = dict.fromkeys(LENGTHS, 1) | {"pdf": -1, "score": -1, "fisher_information": -2}
"""Of the unit in a function's floating results; 0 if it is not listed."""


def in_unit(name, unit):
    link = mj.Link(np.array([-1.0, 1.5]) * unit, [0.3, 0.7], 5 * unit, 0.625 * unit)
    return link, np.array([-2.25, 0.125, 1.0]) * (1 if name == "sigma_at_snr" else unit)


def floats(results):
    return [x for x in jax.tree.leaves(results) if x.dtype.kind == "f"]


def in_ones(name, results, unit):
    results = jax.tree.map(np.asarray, jax.tree.leaves(results))
    if name == "logpdf":
        return [results[0] + np.log(unit)]
    return [
        x / np.float64(unit) ** POWER.get(name, 0) if x.dtype.kind == "f" else x for x in results
    ]


@pytest.mark.parametrize("name", slow_but(CALLS))
def test_values(name):
    """Powers of two round nothing, so most results keep every bit."""
    call, reach = EVERY_PATH[name], 60 if name in ("power limit", "fisher_information") else 100
    usual = in_ones(name, call(*in_unit(name, 1.0)), 1.0)
    for unit in (2.0**-reach, 2.0**reach):
        for got, want in zip(in_ones(name, call(*in_unit(name, unit)), unit), usual, strict=True):
            slack = 1e-5 if name in ("logpdf", "pdf") else 0
            np.testing.assert_allclose(got, want, rtol=slack, atol=slack)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CALLS, "four bit_llrs", "many bit_llrs", "em"])
@pytest.mark.any_rounding
def test_first_and_second_derivatives(name):
    link, y = in_unit(name, 1.0)

    def total(lengths, priors):
        symbols, delta, sigma, samples = jnp.split(lengths, [2, 3, 4])
        samples = y if name == "sigma_at_snr" else samples
        results = EVERY_PATH[name](mj.Link(symbols, priors, delta[0], sigma[0]), samples)
        return sum((x.ravel() @ jnp.arange(1.0, x.size + 1) for x in floats(results)), 0.0)

    @jax.jit
    def derivatives(lengths):
        direction = jnp.array([0.5, -0.25, 0.75, 1.0, 0.125, -0.5, 0.25])
        return jax.jvp(lambda at: jax.grad(total)(at, link.priors), (lengths,), (direction,))

    lengths, power = np.r_[link.symbols, link.delta, link.sigma, y], POWER.get(name, 0)
    usual = derivatives(lengths)
    # As far as the second derivative itself fits float32.
    reach = {-2: 27, -1: 36}.get(power, 54)
    for unit in (2.0**-reach, 2.0**reach):
        for order, got, want in zip((1, 2), derivatives(lengths * unit), usual, strict=True):
            got = np.asarray(got, float) * unit ** (order - power)
            slack = 1e-4 * max(np.abs(want).max(), 1e-2)
            np.testing.assert_allclose(got, want, rtol=0, atol=slack, equal_nan=False)


@pytest.mark.slow
def test_slopes_of_the_error_probability_at_the_ends_of_float32():
    def log_pe(sigma, delta):
        return mj.log_error_probability(mj.binary(delta, sigma, 0.3))

    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(log_pe))))
    sigma = np.float32([1e-19, 1, 1e19, 1e-36, 1e36, 2.0**45, 2.0**61])
    slope, bend = (np.asarray(x, float) for x in both(sigma, sigma * np.float32([5] * 5 + [8] * 2)))
    np.testing.assert_allclose(slope[:5] * sigma[:5], 2.07899, rtol=1e-5)
    np.testing.assert_allclose(bend[5:] * sigma[5:] * sigma[5:], -13.05, atol=0.005)


def test_the_slope_of_a_cross_entropy_at_a_huge_modulus():
    def loss(sigma, delta):
        link = mj.pam(4, delta, sigma)
        indices, y = mj.sample(jax.random.key(0), link, 64)
        return -jnp.take_along_axis(mj.log_posterior(link, y), indices[:, None], -1).mean()

    slope = jax.jit(jax.grad(loss))
    assert slope(0.1, 1.0) > 1
    assert slope(0.1 * 2.0**62, 2.0**62) * 2.0**62 == pytest.approx(
        float(slope(0.1, 1.0)), rel=1e-6
    )
