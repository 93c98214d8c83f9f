import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_binomial, assert_close
from scipy import special, stats

import modjax as mj
from modjax._core.draws import noise, random_numbers

KEY = jax.random.key(0)
SIZE = 2**18


def assert_independent_uniforms(rows):
    cells = np.minimum((np.asarray(rows, float) * 8).astype(int), 7)
    pairs = list(zip(*np.triu_indices(len(cells), 1), strict=True))
    for i, j in pairs:
        counts = np.bincount(cells[i] * 8 + cells[j], minlength=64)
        assert stats.chisquare(counts).pvalue > 1e-3 / len(pairs)


def test_noise_is_gaussian_and_independent_across_positions(dtype):
    drawn = mj.gaussian_noise(KEY, SIZE, 2.0)
    assert drawn.dtype == dtype
    z = np.asarray(drawn, float) / 2
    assert stats.kstest(z, "norm").pvalue > 1e-3
    for reach in (2, 3.5):
        assert_binomial(np.array([sum(z > reach), sum(z < -reach)]), SIZE, special.ndtr(-reach))

    # Quarters of the array share their counters, and `sample` draws both kinds with one key.
    uniform, _ = jax.jit(noise.uniform_and_normal, static_argnums=(1, 2))(KEY, (SIZE,), dtype)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert_independent_uniforms(np.reshape([special.ndtr(z), np.asarray(uniform)], (8, -1)))
    assert_independent_uniforms(special.ndtr(z).reshape(-1, 8).T)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg", "raw"])
def test_any_kind_of_key_gives_independent_noise_under_vmap(kind):
    make = jax.random.PRNGKey if kind == "raw" else lambda seed: jax.random.key(seed, impl=kind)
    keys = jnp.concatenate([jax.random.split(make(0), 4), jnp.stack([make(0), make(1)])])
    z = jax.vmap(lambda key: mj.gaussian_noise(key, 20_001))(keys)
    assert_close(z[2], mj.gaussian_noise(keys[2], 20_001))
    assert_independent_uniforms(special.ndtr(z))


def test_one_sample_for_each_of_many_keys_is_gaussian():
    for keys in (jax.random.split(KEY, 50_000), jax.vmap(jax.random.key)(jnp.arange(50_000))):
        z = np.asarray(jax.vmap(lambda key: mj.gaussian_noise(key, ()))(keys))
        assert stats.kstest(z, "norm").pvalue > 1e-3
        assert_independent_uniforms(special.ndtr(z).reshape(-1, 4).T)


def test_a_key_draws_from_the_simulators_generator_with_x64_on_or_off():
    key = jax.random.wrap_key_data(np.array([7, 9], np.uint32))
    narrow = mj.gaussian_noise(key, (4, 50))
    with jax.enable_x64(True):
        stream = random_numbers.Stream(random_numbers.round_keys(7 + (9 << 32)), jnp.uint64(0))
        counters = jnp.arange(50, dtype=jnp.uint64) + np.uint64((7 ^ 0xA5A5A5A5) << 32)
        want = [z for _, z in jax.jit(random_numbers.draw)(stream, counters)]
        assert_close(narrow, want)
        assert_close(mj.gaussian_noise(key, (4, 50), dtype=np.float32), want)


def test_float64_noise_has_all_its_digits_out_to_nine_sigma(x64):
    rng = np.random.default_rng(0)
    bits = (2.0 ** rng.uniform(0, 61, 10_000)).astype(np.uint64) | np.uint64(1)
    angle = rng.integers(2**62, size=len(bits), dtype=np.uint64) | np.uint64(1)
    sign = rng.integers(2, size=len(bits))
    words = [2 * word.astype(int) for x in (bits, angle) for word in np.divmod(x, np.uint64(2**31))]
    words[2] += sign
    got = random_numbers.float64_gaussian_pair(tuple(jnp.asarray(np.uint32(words))))

    radius, turn = np.sqrt(-2 * np.log(bits / 2.0**62)), np.pi * (angle / 2.0**62 - 0.5 + sign)
    assert radius.max() > 9
    np.testing.assert_allclose(got, radius * [np.cos(turn), np.sin(turn)], rtol=0, atol=2e-14)


def test_sigma_is_for_each_real_dimension_and_has_a_gradient():
    w = np.asarray(mj.gaussian_noise(KEY, (20_000, 1), [1.0, 3.0], complex)) / [1, 3]
    assert_independent_uniforms(special.ndtr(np.vstack([w.real.T, w.imag.T])))
    slope = jax.jacfwd(lambda sigma: mj.gaussian_noise(KEY, 5, sigma))(0.0)
    assert_close(slope, mj.gaussian_noise(KEY, 5))
    assert mj.gaussian_noise(KEY, (0, 3), dtype=jnp.bfloat16).dtype == jnp.bfloat16


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((KEY, 3, -1.0), "sigma must be 0 or more"),
        ((KEY, 3, [1.0, 2.0]), "do not broadcast"),
        ((KEY, 3, 1.0, int), "dtype must be a floating or complex type"),
        ((KEY, 2**35), "one key gives at most"),
        ((jax.random.split(KEY), 3), "key must be one key"),
        ((0, 3), "key must be a JAX random key"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mj.gaussian_noise(*arguments)


def test_a_bad_traced_sigma_gives_nan():
    assert np.isnan(jax.jit(lambda sigma: mj.gaussian_noise(KEY, 5, sigma))(-1.0)).all()
