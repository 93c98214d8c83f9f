"""The transmitter and the channel."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.link.batches import aligned
from modjax._core.link.link import Link, checked, checked_with, is_valid
from modjax._core.numerics import checks, random_numbers
from modjax._core.numerics.types import ArrayLike, EitherArray
from modjax._core.wrapped.circle import exact_wrap


def modulate(link: Link, indices: ArrayLike) -> Array:
    """Map symbol indices to symbols: x = h[index].

    Args:
        link: The link.
        indices: Whole numbers from 0 to M - 1, which broadcast against the batch shape.

    Returns:
        x, of the broadcast shape.

    >>> mj.modulate(mj.binary(delta=4.0, sigma=1.0), [0, 1, 1]).tolist()
    [-1.0, 1.0, 1.0]
    """
    link, indices = checked(link), checks.as_array("indices", indices)
    checks.common_shape(**{"the link's batch": link.shape, "indices": indices.shape})
    rule = f"be whole numbers from 0 to {link.order - 1}"
    checks.require("indices", indices, lambda i: _is_index(i.astype(np.float64), link.order), rule)
    return _modulate(link, indices)


def transmit(key: Array, link: Link, x: ArrayLike) -> Array:
    """Send `x` through the channel: y = (x + σz) mod Δ, with z ~ N(0, 1).

    z depends on the key alone, so gradients flow to `x`, σ and Δ. Its tails reach 9σ.

    Args:
        key: A JAX random key.
        link: The link.
        x: What is sent. It broadcasts against the batch shape, and need not be a symbol.

    Returns:
        y in [-Δ/2, Δ/2), of the broadcast shape.

    >>> link = mj.binary(delta=4.0, sigma=1e-4)
    >>> print(mj.transmit(jax.random.key(0), link, [1.0, 3.0]).round(2))
    [ 1. -1.]
    """
    return _transmit(_checked_key(key), *checked_with(link, "x", x))


def sample(key: Array, link: Link, shape: int | tuple[int, ...] = ()) -> tuple[Array, Array]:
    """Draw indices from the priors, and send their symbols: y = (h[index] + w) mod Δ.

    Args:
        key: A JAX random key.
        link: The link.
        shape: How many samples to draw for each link of the batch.

    Returns:
        The indices and y, each of shape `shape + link.shape`.

    >>> indices, y = mj.sample(jax.random.key(0), mj.binary(5.0, [0.5, 1.0]), (1000,))
    >>> indices.shape, y.shape
    ((1000, 2), (1000, 2))
    """
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    sizes = tuple(checks.whole_number("shape", size, 0, 2**40) for size in sizes)
    return _sample(_checked_key(key), checked(link), sizes)


def _checked_key(key: Array) -> Array:
    if not (checks.is_key(key) or getattr(key, "dtype", None) == np.uint32):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}")
    return key


def _is_index(indices: EitherArray, order: int) -> EitherArray:
    return (indices >= 0) & (indices < order) & (indices % 1 == 0)


def _pick(table: Array, indices: Array) -> Array:
    return jnp.take_along_axis(table, indices[..., None], -1, mode="clip")[..., 0]


@jax.jit
def _modulate(link: Link, indices: Array) -> Array:
    link, indices = aligned(link, indices)
    valid = is_valid(link) & _is_index(indices.astype(link.delta.dtype), link.order)
    return checks.nan_unless(valid, _pick(link.symbols, indices.astype(jnp.int32)))


@jax.jit
def _transmit(key: Array, link: Link, x: Array) -> Array:
    link, x = aligned(link, x)
    noise = link.sigma * random_numbers.normal(
        key, np.broadcast_shapes(x.shape, link.shape), x.dtype
    )
    # Wrapping x first keeps a large x from rounding the noise away.
    y = exact_wrap(exact_wrap(x, link.delta) + noise, link.delta)
    return checks.nan_unless(is_valid(link), y)


@partial(jax.jit, static_argnums=2)
def _sample(key: Array, link: Link, shape: tuple[int, ...]) -> tuple[Array, Array]:
    index_key, noise_key = jax.random.split(key)
    link, uniform = aligned(
        link, random_numbers.uniform(index_key, shape + link.shape, link.delta.dtype)
    )
    # Rare symbols come first, where both the uniform number and the running sum are finest.
    by_prior = jnp.argsort(link.priors, -1).astype(jnp.int32)
    thresholds = jnp.cumsum(jnp.sort(jax.lax.stop_gradient(link.priors), -1), -1)[..., :-1]
    indices = _pick(by_prior, (uniform[..., None] > thresholds).sum(-1, dtype=jnp.int32))
    y = _transmit(noise_key, link, _modulate(link, indices))
    return jnp.where(is_valid(link), indices, -1), y
