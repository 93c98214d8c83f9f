"""Sending samples through the channel."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.draws import noise
from modjax._core.link.batches import aligned
from modjax._core.link.link import Link, is_valid
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import is_complex, joined, parts, times
from modjax._core.numerics.libraries import places
from modjax._core.tuned.compiler_hints import shortcut
from modjax._core.tuned.step_functions import step_function
from modjax._core.wrapped.circle import exact_wrap, fold, nearest_image

_MOST_TURNS = 1000
"""Up to here, `nearest_image` is exact."""
_WIDEST_NOISE = 64
"""In Δ. Wider noise is no more uniform once wrapped, and would round y to a few values."""


def transmit(key: Array, link: Link, x: Array) -> Array:
    link, x = aligned(link, x)
    _, z = _uniform_and_noise(key, link, np.broadcast_shapes(x.shape, link.shape))

    def after(wrap: Callable[[Array, Array], Array], link: Link, x: Array, z: Array) -> Array:
        # Wrapping x first keeps a large x from rounding the noise away.
        return received(link, wrap(x, link.delta), z)

    reach = sum(jnp.abs(part).max(initial=0) for part in parts(lax.stop_gradient(x)))
    is_near = reach <= _MOST_TURNS * link.delta
    return shortcut(is_near, partial(after, nearest_image), partial(after, exact_wrap), link, x, z)


def received(link: Link, x: Array, z: Array) -> Array:
    """The paper's ỹ = (x + σz) mod Δ."""
    widest = _WIDEST_NOISE * link.delta
    sigma = jnp.where(link.sigma > widest, widest, link.sigma)
    y = fold(nearest_image(x + times(z, sigma), link.delta), link.delta)
    return checks.nan_unless(is_valid(link), y)


def sample(key: Array, link: Link, shape: tuple[int, ...]) -> tuple[Array, Array]:
    uniform, z = _uniform_and_noise(key, link, shape + link.shape)
    link, uniform = aligned(link, uniform)
    # Rare symbols come first, where both the uniform number and the running sum are finest.
    priors, by_prior = lax.sort_key_val(lax.stop_gradient(link.priors), places(link.priors))
    edges = jnp.cumsum(priors, -1)[..., :-1]
    symbols = jnp.take_along_axis(exact_wrap(link.symbols, link.delta[..., None]), by_prior, -1)
    indices = step_function(edges, jnp.where(is_valid(link)[..., None], by_prior, -1), uniform)
    return indices, received(link, step_function(edges, symbols, uniform), z)


def _uniform_and_noise(key: Array, link: Link, shape: tuple[int, ...]) -> tuple[Array, Array]:
    if not is_complex(link.symbols):
        return noise.uniform_and_normal(key, shape, link.delta.dtype)
    uniform, z = noise.uniform_and_normal(key, (2, *shape), link.delta.dtype)
    return uniform[0], joined(list(z))
