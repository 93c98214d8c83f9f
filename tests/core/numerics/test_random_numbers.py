import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_binomial
from scipy import special, stats

from modjax._core.draws import random_numbers as stream

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("given", "after_ten", "after_seven"),
    [  # Random123's known answers: four words of counter and two of key.
        (
            "0 0 0 0 0 0",
            "6627e8d5 e169c58d bc57ac4c 9b00dbd8",
            "5f6fb709 0d893f64 4f121f81 4f730a48",
        ),
        (
            "ffffffff " * 6,
            "408f276d 41c83b0e a20bc7c6 6d5451fd",
            "5207ddc2 45165e59 4d8ee751 8c52f662",
        ),
        (
            "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
            "4dfccaba 190a87f0 c47362ba b6b5242a",
        ),
    ],
)
def test_philox_known_answers(given, after_ten, after_seven):
    words = [int(word, 16) for word in given.split()]
    counter, point, seed = (
        jnp.asarray(np.uint64(low + (high << 32)))
        for low, high in zip(words[::2], words[1::2], strict=True)
    )
    results = stream.philox(stream.Stream(stream.round_keys(int(seed)), point), counter)
    assert [" ".join(f"{word:08x}" for word in four) for four in results] == [
        after_ten,
        after_seven,
    ]


@pytest.fixture(scope="module")
def drawn():
    """Coins and noise, each of shape (4, counters)."""
    with jax.enable_x64(True):
        source = stream.Stream(stream.round_keys(1), jnp.uint64(2))
        samples = jax.jit(stream.draw)(source, jnp.arange(2**20, dtype=jnp.uint64))
        return np.array([coin.fraction() for coin, _ in samples]), np.array(
            [z for _, z in samples], float
        )


def test_noise_is_gaussian_and_coins_are_uniform(drawn):
    coins, noise = drawn
    for uniform in (*special.ndtr(noise), *coins, *(coins * 2**8 % 1), *(coins * 2**24 % 1)):
        assert stats.chisquare(np.bincount((uniform * 500).astype(int))).pvalue > 1e-4
    for reach in (2, 3, 4):
        assert_binomial(
            np.array([(noise > reach).sum(), (noise < -reach).sum()]),
            noise.size,
            special.ndtr(-reach),
        )


def test_the_samples_of_a_counter_are_independent(drawn):
    coins, noise = drawn
    # Low digits are included, since they come from the same counter three rounds earlier.
    cells = (np.vstack([special.ndtr(noise), coins, coins * 2**8 % 1]) * 16).astype(int)
    for i, j in zip(*np.triu_indices(len(cells), 1), strict=True):
        assert stats.chisquare(np.bincount(cells[i] * 16 + cells[j])).pvalue > 1e-5


def test_the_transform_is_exact_out_to_nine_sigma():
    rng = np.random.default_rng(0)
    bits = (2.0 ** rng.uniform(0, 62, 100_000)).astype(np.uint64) | np.uint64(1)
    coarse, fine = (
        (word << np.uint64(1)).astype(np.uint32) for word in np.divmod(bits, np.uint64(2**31))
    )
    angle = rng.integers(2**32, size=len(bits), dtype=np.uint32)
    got = np.array(stream.gaussian_pair(*map(jnp.asarray, (coarse, fine, angle))))

    radius = np.sqrt(-2 * np.log(bits / 2.0**62))
    turn = np.pi * ((angle % 2**16 + 0.5) / 2**15 - 0.5)
    assert radius.max() > 9
    far = radius > 0.5  # Nearer the centre, the float32 uniform's own rounding shows.
    np.testing.assert_allclose(
        got[:, far], (radius * [np.cos(turn), np.sin(turn)])[:, far], atol=3e-6
    )


def test_the_angles_are_fine_enough_for_the_tail_at_seven_sigma():
    cosine = np.cos(np.pi * ((np.arange(2**15) + 0.5) / 2**15 - 0.5))
    word = jnp.arange(2**15, dtype=jnp.uint32)
    x, y = np.array(stream.gaussian_pair(jnp.full_like(word, 2**20), word, word), float)
    np.testing.assert_allclose(x / np.hypot(x, y), cosine, atol=3e-7)
    assert np.exp(-(7**2) / 2 / cosine**2).mean() / 2 == pytest.approx(
        special.ndtr(-7), rel=1e-9, abs=0
    )
