"""The average of a user's function over the channel, by quadrature."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.link.batches import rescaled
from modjax._core.link.link import Link, checked, is_valid
from modjax._core.numerics import checks
from modjax._core.numerics.meshes import entry_point
from modjax._core.numerics.quadrature import gauss_legendre
from modjax._core.numerics.types import ArrayLike
from modjax._core.wrapped.circle import exact_wrap
from modjax._core.wrapped.density_series import log_relative_density, noise_reach

_NODES_PER_PANEL = 64


def expectation(function: Callable[[Array, Array], ArrayLike], link: Link) -> Array:
    """The mean of `function(indices, y)` over what `sample` draws, without drawing anything.

    E = Σᵢ πᵢ ∫ function(i, y) f(y - hᵢ) dy

    Gradients reach every field of the link, priors included, and whatever `function` closes over.
    Unlike those through `transmit`, they are right for a function that jumps at the seam.

    Args:
        function: An elementwise function that is smooth inside [-Δ/2, Δ/2), so not a count of
            errors: `error_probability` gives that. It is called once, on arrays shaped like those
            of `sample(key, link, 256 * M)`. It may append axes to that shape.
        link: The link.

    Returns:
        An array of the batch shape, followed by any axes that `function` appended.

    >>> link = mj.Link([1.5, 1.5], delta=4.0, sigma=1.0)
    >>> print(f"{mj.expectation(lambda indices, y: (y - 1) ** 2, link):.4f}")
    2.1336
    """
    if not callable(function):
        raise TypeError(f"function must take (indices, y), got {type(function).__name__}")
    indices, y, weights = quadrature(checked(link))
    _, values = checks.as_floats(y=y, **{"the function's result": function(indices, y)})
    if values.shape[: y.ndim] != y.shape:
        raise ValueError(
            f"function must return a value for each sample, shape {y.shape}, got {values.shape}; "
            "leave the mean to expectation"
        )
    weights = lax.expand_dims(weights.astype(values.dtype), range(y.ndim, values.ndim))
    # A symbol that is never sent may have an infinite loss.
    return (weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0.0, values)).sum(0)


@entry_point(batch_last=True)
def quadrature(link: Link) -> tuple[Array, Array, Array]:
    """Indices, y and weights of shape (nodes, *link.shape). Each link's weights sum to 1."""
    valid = is_valid(link)
    link, scale = rescaled(link)
    symbols, priors = (jnp.moveaxis(x, -1, 0) for x in (link.symbols, link.priors))
    y, weights = _around(symbols, link.delta[None], link.sigma[None])
    weights *= (priors / priors.sum(0, keepdims=True))[None]
    indices = lax.broadcasted_iota(jnp.int32, y.shape, 1)
    indices, y, weights = (lax.collapse(x, 0, 2) for x in (indices, y, weights))
    return indices, y / scale[None], checks.nan_unless(valid, weights)


def _around(symbols: Array, delta: Array, sigma: Array) -> tuple[Array, Array]:
    """Nodes and weights for y given each symbol, along a new first axis.

    The nodes move with the symbol, but for the edge at the seam. Its motion relative to the symbol
    is the term that differentiating samples leaves out.
    """
    centre, reach = exact_wrap(symbols, delta), noise_reach(delta, sigma)
    way = jnp.where(centre < 0, -1.0, 1.0).astype(centre.dtype)
    # Noise is counted toward the nearer side of the seam.
    to_seam = delta / 2 - way * centre
    crosses = to_seam <= reach
    seam = jnp.where(crosses, to_seam, reach)
    # Three equal panels cover the noise, and the seam cuts the middle one or the last in two.
    third, early = reach / 3, seam < reach / 3
    cuts = jnp.where(early, seam, third), jnp.where(early, third, seam)
    edges = jnp.stack(jnp.broadcast_arrays(-reach, -third, *cuts, reach))
    noise, widths = gauss_legendre(edges[:-1], jnp.diff(edges, axis=0), _NODES_PER_PANEL)

    never = jnp.zeros_like(early)
    beyond = jnp.stack([never, never, early, crosses])
    turned = centre[None] - jnp.where(beyond, (way * delta)[None], 0.0)
    y = lax.collapse(turned[None] + way[None, None] * noise, 0, 2)

    noise, widths = (lax.collapse(x, 0, 2) for x in (noise, widths))
    delta, sigma = delta[None], sigma[None]
    weights = widths / delta * jnp.exp(log_relative_density(noise, delta, sigma))
    return _inside(y, delta), weights / weights.sum(0, keepdims=True)


def _inside(y: Array, delta: Array) -> Array:
    """Undo the rounding that took a node over the seam, and keep its derivatives."""
    fixed, half = lax.stop_gradient((y, delta / 2))
    return jnp.clip(fixed, -half, half * (1 - float(np.finfo(y.dtype).epsneg))) + (y - fixed)
