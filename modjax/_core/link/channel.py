"""The transmitter and the channel."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.draws import noise
from modjax._core.link.arguments import checked_samples, require_broadcast
from modjax._core.link.batches import aligned
from modjax._core.link.link import Link, checked, is_planar, is_valid
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import joined, parts, times
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.labelled_axes import axes_of
from modjax._core.numerics.types import ArrayLike
from modjax._core.tuned.compiler_hints import shortcut
from modjax._core.tuned.step_functions import pick, step_function
from modjax._core.wrapped.circle import exact_wrap, fold, nearest_image

_MOST_TURNS = 1000
"""Up to here, `nearest_image` is exact."""
_WIDEST_NOISE = 64
"""In Δ. Wider noise is no more uniform once wrapped, and would round y to a few values."""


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
    link, axes, indices = checked(link), axes_of(indices), checks.as_array("indices", indices)
    require_broadcast(link, "indices", indices.shape, axes)
    checks.require_index("indices", indices, link.order)
    return _modulate(link, indices)


def transmit(key: Array, link: Link, x: ArrayLike) -> Array:
    """Send `x` through the channel: y = (x + σz) mod Δ, with z ~ N(0, 1).

    z is `gaussian_noise` for the same key, so its tails reach 9σ, and gradients flow to `x`, σ
    and Δ. **They are right only for a loss that is periodic in y.** They miss the jump of any other
    loss at the seam, and may then have the wrong sign. Give a learnt receiver the periodic features
    cos(2πy/Δ) and sin(2πy/Δ) instead of y, or use `expectation`, which is right for any loss.
    `llr`, `bit_llrs` and `log_posterior` are periodic. See docs/pipelines.md.

    On a complex link, each part gets noise of its own and wraps by Δ.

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
    return _transmit(checks.key(key), *checked_samples(link, "x", x))


def sample(key: Array, link: Link, shape: int | tuple[int, ...] = ()) -> tuple[Array, Array]:
    """Draw indices from the priors, and send their symbols: y = (h[index] + w) mod Δ.

    Gradients flow to the symbols, σ and Δ, but not to the priors. As with `transmit`, **they are
    right only for a loss that is periodic in y**: use periodic features of y, or `expectation`,
    which is right for any loss and also reaches the priors. See docs/pipelines.md.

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
    return _sample(checks.key(key), checked(link), checks.sample_shape(shape))


@entry_point()
def _modulate(link: Link, indices: Array) -> Array:
    link, indices = aligned(link, indices)
    valid = is_valid(link) & checks.is_index(indices, link.order)
    return checks.nan_unless(valid, pick(link.symbols, indices.astype(jnp.int32)))


@entry_point()
def _transmit(key: Array, link: Link, x: Array) -> Array:
    link, x = aligned(link, x)
    _, z = _uniform_and_noise(key, link, np.broadcast_shapes(x.shape, link.shape))

    def after(wrap: Callable[[Array, Array], Array], link: Link, x: Array, z: Array) -> Array:
        # Wrapping x first keeps a large x from rounding the noise away.
        return _received(link, wrap(x, link.delta), z)

    reach = sum(jnp.abs(part).max(initial=0) for part in parts(lax.stop_gradient(x)))
    is_near = reach <= _MOST_TURNS * link.delta
    return shortcut(is_near, partial(after, nearest_image), partial(after, exact_wrap), link, x, z)


def _uniform_and_noise(key: Array, link: Link, shape: tuple[int, ...]) -> tuple[Array, Array]:
    if not is_planar(link):
        return noise.uniform_and_normal(key, shape, link.delta.dtype)
    uniform, z = noise.uniform_and_normal(key, (2, *shape), link.delta.dtype)
    return uniform[0], joined(list(z))


def _received(link: Link, x: Array, z: Array) -> Array:
    widest = _WIDEST_NOISE * link.delta
    sigma = jnp.where(link.sigma > widest, widest, link.sigma)
    y = fold(nearest_image(x + times(z, sigma), link.delta), link.delta)
    return checks.nan_unless(is_valid(link), y)


@entry_point(2, batch_last=True)
def _sample(key: Array, link: Link, shape: tuple[int, ...]) -> tuple[Array, Array]:
    uniform, z = _uniform_and_noise(key, link, shape + link.shape)
    link, uniform = aligned(link, uniform)
    # Rare symbols come first, where both the uniform number and the running sum are finest.
    places = lax.broadcasted_iota(jnp.int32, link.priors.shape, link.priors.ndim - 1)
    priors, by_prior = lax.sort_key_val(lax.stop_gradient(link.priors), places)
    edges = jnp.cumsum(priors, -1)[..., :-1]
    symbols = jnp.take_along_axis(exact_wrap(link.symbols, link.delta[..., None]), by_prior, -1)
    indices = step_function(edges, jnp.where(is_valid(link)[..., None], by_prior, -1), uniform)
    return indices, _received(link, step_function(edges, symbols, uniform), z)
