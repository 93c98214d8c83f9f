"""Random numbers for a JAX key, from the simulator's generator.

The key's own words are Philox's key, and a sample's place in the flattened array sets its counter.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from modjax._core.draws import random_numbers
from modjax._core.draws.random_numbers import Coin, Words, fine_uniform
from modjax._core.numerics import checks
from modjax._core.numerics.types import EitherArray
from modjax._core.tuned.compiler_hints import apart, together
from modjax._core.wrapped.circle import exact_wrap

# These set the counter's high word, which keeps it clear of a simulation's and of JAX's own Philox.
_NOISE, _COINS = 0xA5A5A5A5, 0xC3C3C3C3


def is_deviation(sigma: EitherArray) -> EitherArray:
    return (sigma >= 0) & (sigma < np.inf)


def gaussian_noise(key: Array, sigma: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    sigma = jnp.broadcast_to(checks.nan_unless(is_deviation(sigma), sigma), shape)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        real, imaginary = normal(key, (2, *shape), sigma.dtype)
        return lax.complex(sigma * real, sigma * imaginary)
    return (sigma * normal(key, shape, sigma.dtype)).astype(dtype)


def wrapped_noise(key: Array, shape: tuple[int, ...], delta: Array, sigma: Array) -> Array:
    delta, sigma = (lax.broadcast(x, [1] * len(shape)) for x in jnp.broadcast_arrays(delta, sigma))
    # Wider noise is uniform to every digit, and would only lose its own digits in the wrap.
    spread = jnp.where(sigma > 2 * delta, 2 * delta, sigma)
    noise = normal(key, shape + delta.shape[len(shape) :], delta.dtype)
    return checks.nan_unless(checks.is_positive(sigma), exact_wrap(spread * noise, delta))


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal numbers in float32 or float64."""
    return uniform_and_normal(key, shape, dtype)[1]


def uniform_and_normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> tuple[Array, Array]:
    """Uniform numbers in (0, 1], in steps of 2⁻⁴⁰ or less near 0, then independent normal ones."""
    if dtype == jnp.float64:
        first, second = (tuple(together(_words(key, use, shape, 2)[0])) for use in (_NOISE, _COINS))
        uniforms = [fine_uniform(second[n], second[n + 1], dtype) for n in (0, 2)]
        normals = random_numbers.float64_gaussian_pair(first)
    else:
        words, fine = _words(key, _NOISE, shape, 4)
        stored = tuple(together(words + fine))
        samples = random_numbers.four_samples(stored[:4], stored[4:])
        uniforms, normals = [_as_float32(coin) for coin, _ in samples], [z for _, z in samples]
    return _joined(uniforms, shape), _joined(normals, shape)


def _as_float32(coin: Coin) -> Array:
    """The middle of the coin's step."""
    high, low = jnp.asarray(coin.high, jnp.uint32), jnp.asarray(coin.low)
    return fine_uniform((high << 24) | (low >> 8), (low << 24) | 2**23, jnp.float32)


def _words(key: Array, use: int, shape: tuple[int, ...], each: int) -> tuple[Words, Words]:
    """Philox at enough counters for `shape`, if each gives `each` samples."""
    counters = -(-math.prod(shape) // each)
    if counters > 2**32:
        raise ValueError(f"one key gives at most {each * 2**32:,} samples, got shape {shape}")
    data = jax.random.key_data(key)
    if data.ndim != 1:
        raise ValueError(f"key must be one key, got {data.shape[:-1]} of them; use jax.vmap")
    # JAX's keys have up to four words. Philox's key takes two, and `Stream.point` the others.
    data = functools.reduce(jnp.bitwise_xor, jnp.pad(data, (0, -len(data) % 4)).reshape(-1, 4))
    keys = data[None, :2] + random_numbers.round_keys(0).astype(np.uint32)
    with jax.enable_x64(True):  # For Philox's lanes alone. Its results have 32 bits.
        point = data[2].astype(jnp.uint64) | (data[3].astype(jnp.uint64) << 32)
        stream = random_numbers.Stream(keys.astype(jnp.uint64), point)
        # Were the counters the same for all keys of a batch, XLA would split Philox and slow it.
        first = (data[0] ^ np.uint32(use)).astype(jnp.uint64) << 32
        return random_numbers.philox(stream, first + lax.iota(jnp.uint64, counters))


def _joined(parts: list[Array], shape: tuple[int, ...]) -> Array:
    return apart(jnp.concatenate, together(parts))[: math.prod(shape)].reshape(shape)
