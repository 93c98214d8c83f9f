"""The random numbers of a simulation: a pure function of the seed, the point and the sample.

One Philox4x32 counter gives four samples. Its 128 bits after ten rounds set all that normally
matters: two Box-Muller radii (31 bits each), two angles (16 bits) and four symbols (8 bits). The
words after seven rounds, a Crush-resistant generator in their own right, come free and add the low
digits, which take radii out to 9σ and resolve priors to 2⁻⁴⁰.

Changing anything here changes every count, so it needs a new `format_version`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from modjax._core.numerics.types import AnyArray
from modjax._core.tuned.polynomials import quick_cos_sin_pi, quick_log, sin_pi

SAMPLES_PER_COUNTER = 4
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint64)
_LOW_WORD = np.uint64(0xFFFFFFFF)

Words = tuple[Array, ...]


class Stream(NamedTuple):
    """Which sequence to draw from. Both fields are uint64."""

    keys: AnyArray
    """From `round_keys`."""
    point: Array


class Coin(NamedTuple):
    """The 40 bits that choose a symbol. As a fraction, it is uniform on [0, 1)."""

    high: AnyArray
    """8 bits, as int32."""
    low: AnyArray
    """32 bits, as uint32."""

    def fraction(self) -> Array:
        return self.high.astype(jnp.float64) * 2.0**-8 + self.low.astype(jnp.float64) * 2.0**-40


def round_keys(seed: int) -> np.ndarray:
    """Philox's ten pairs of keys. On a GPU, each would otherwise take a launch of its own."""
    first = np.array([seed % 2**32, seed >> 32], np.uint64)
    return first + np.arange(10, dtype=np.uint64)[:, None] * _KEY_STEPS


def philox(stream: Stream, counter: Array) -> tuple[Words, Words]:
    """Philox4x32 (Salmon et al., 2011) after ten rounds and after seven.

    It is written out so that XLA fuses it with its consumers. Words stay in 64-bit lanes, whose
    upper halves are ignored: a round then needs no shuffles between widths.
    """
    c0, c1, c2, c3 = counter, counter >> 32, stream.point, stream.point >> 32
    rounds = []
    for k0, k1 in stream.keys:
        p, q = (c0 & _LOW_WORD) * _MULTIPLIERS[0], (c2 & _LOW_WORD) * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (q >> 32) ^ (c1 ^ k0), q, (p >> 32) ^ (c3 ^ k1), p
        rounds.append((c0, c1, c2, c3))
    ten, seven = (tuple(word.astype(jnp.uint32) for word in rounds[n - 1]) for n in (10, 7))
    return ten, seven


def draw(stream: Stream, counter: Array) -> list[tuple[Coin, Array]]:
    """A coin and a standard normal float32 for each of the four samples of each counter."""
    return four_samples(*philox(stream, counter))


def four_samples(words: Words, fine: Words) -> list[tuple[Coin, Array]]:
    """`draw`, given the two results of `philox`."""
    noise = (
        *gaussian_pair(words[0], fine[2], words[1]),
        *gaussian_pair(words[2], fine[0], words[3]),
    )
    high = (words[1] >> 24, (words[1] >> 16) & 0xFF, words[3] >> 24, (words[3] >> 16) & 0xFF)
    return [
        (Coin(h.astype(jnp.int32), low), z) for h, low, z in zip(high, fine, noise, strict=True)
    ]


def gaussian_pair(radius_word: Array, fine_word: Array, angle_word: Array) -> tuple[Array, Array]:
    """Box and Muller's transform, with the angle from the low 16 bits of its word."""
    radius = rayleigh(fine_uniform(radius_word, fine_word, jnp.float32))
    # Fifteen bits choose a direction on half the circle, and the sixteenth turns it round.
    sign = (angle_word >> 15) << 31
    radius = lax.bitcast_convert_type(
        lax.bitcast_convert_type(radius, jnp.uint32) ^ sign, jnp.float32
    )
    angle = (angle_word & 0x7FFF).astype(jnp.int32).astype(jnp.float32) * 2.0**-15 - (
        0.5 - 2.0**-16
    )
    cosine, sine = quick_cos_sin_pi(angle)
    return radius * cosine, radius * sine


def float64_gaussian_pair(words: Words) -> list[Array]:
    """The same transform with 61 bits for the radius and as many for the angle."""
    radius = rayleigh(fine_uniform(words[0], words[1], jnp.float64))
    radius = jnp.where(words[2] & 1 == 1, -radius, radius)
    angle = fine_uniform(words[2], words[3], jnp.float64) - 0.5
    return [radius * sin_pi(0.5 - jnp.abs(angle)), radius * sin_pi(angle)]


def fine_uniform(coarse: Array, fine: Array, dtype: DTypeLike) -> Array:
    """A uniform number in (0, 1] from two 32-bit words. Near 0 it moves in steps of 2⁻⁶¹."""
    # Signed words convert to floats in one instruction, and unsigned ones do not.
    high, low = (word.astype(jnp.int32).astype(dtype) for word in (coarse >> 1, (fine >> 1) | 1))
    return high * 2.0**-31 + low * 2.0**-62


def rayleigh(uniform: Array) -> Array:
    """The radius of Box and Muller's transform. From `fine_uniform` it reaches 9.2."""
    return jnp.sqrt(-2 * quick_log(uniform))
