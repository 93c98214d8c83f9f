"""The average of a user's function over the channel, by quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.link.batches import real_parts, rescaled
from modjax._core.link.link import Link, checked, is_planar, is_valid
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import joined, times
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.libraries import map_in_slices
from modjax._core.numerics.quadrature import gauss_legendre
from modjax._core.numerics.types import ArrayLike
from modjax._core.wrapped.circle import exact_wrap
from modjax._core.wrapped.density import log_relative_density, noise_reach

_NODES_PER_PANEL = 64
_PLANAR_NODES_PER_PANEL = {"float32": 32, "float64": 48}


def expectation(function: Callable[[Array, Array], ArrayLike], link: Link) -> Array:
    """The mean of `function(indices, y)` over what `sample` draws, without drawing anything.

    E = Σᵢ πᵢ ∫ function(i, y) f(y - hᵢ) dy

    Gradients reach every field of the link, priors included, and whatever `function` closes over.
    Unlike those through `transmit`, they are right for a function that jumps at the seam.

    Args:
        function: An elementwise function that is smooth inside [-Δ/2, Δ/2), so not a count of
            errors: `error_probability` gives that. It is called once, on arrays shaped like those
            of `sample(key, link, 256 * M)`. It may append axes to that shape. A complex link has
            over 10⁴ nodes for each symbol, so there JAX traces it and maps it over the symbols.
        link: The link.

    Returns:
        An array of the batch shape, followed by any axes that `function` appended.

    >>> link = mj.Link([1.5, 1.5], delta=4.0, sigma=1.0)
    >>> print(f"{mj.expectation(lambda indices, y: (y - 1) ** 2, link):.4f}")
    2.1336
    """
    if not callable(function):
        raise TypeError(f"function must take (indices, y), got {type(function).__name__}")
    link = checked(link)
    if not is_planar(link):
        return _weighted(function, *quadrature(link)).sum(0)

    def of_symbols(rules: SymbolRules) -> Array:
        terms = _weighted(function, *on_torus(rules))
        count, _, nodes = rules.y.shape[:3]
        return terms.reshape(count, nodes, nodes, *terms.shape[1:]).sum(2).sum(1)

    rules = symbol_rules(link)
    return map_in_slices(of_symbols, rules, rules.y.shape[2] ** 2 * max(link.delta.size, 1)).sum(0)


def _weighted(
    function: Callable[[Array, Array], ArrayLike], indices: Array, y: Array, weights: Array
) -> Array:
    name = "the function's result"
    _, values = checks.as_floats([name], weights=weights, **{name: function(indices, y)})
    if values.shape[: y.ndim] != y.shape:
        raise ValueError(
            f"function must return a value for each sample, shape {y.shape}, got {values.shape}; "
            "leave the mean to expectation"
        )
    weights = lax.expand_dims(weights.astype(values.real.dtype), range(y.ndim, values.ndim))
    # A symbol that is never sent may have an infinite loss.
    return times(jnp.where((weights == 0) & ~jnp.isfinite(values), 0.0, values), weights)


@entry_point(batch_last=True)
def quadrature(link: Link) -> tuple[Array, Array, Array]:
    """A real link's indices, y and weights, of shape (nodes, *link.shape). Weights sum to 1."""
    y, weights = _nodes(link, _NODES_PER_PANEL)
    weights *= _priors_first(link)[None]
    indices = lax.broadcasted_iota(jnp.int32, y.shape, 1)
    indices, y, weights = (lax.collapse(x, 0, 2) for x in (indices, y, weights))
    return indices, y, weights


class SymbolRules(NamedTuple):
    """A rule of quadrature for each part of each symbol: shape (symbols, 2, nodes, *link.shape)."""

    indices: Array
    y: Array
    weights: Array
    """Those of the real part include the prior."""


@entry_point(batch_last=True)
def symbol_rules(link: Link) -> SymbolRules:
    count = _PLANAR_NODES_PER_PANEL[link.delta.dtype.name]
    (real, first), (imaginary, second) = (_nodes(part, count) for part in real_parts(link))
    first *= _priors_first(link)[None]
    y, weights = (jnp.moveaxis(jnp.stack(x), 2, 0) for x in ([real, imaginary], [first, second]))
    return SymbolRules(lax.broadcasted_iota(jnp.int32, y.shape, 0), y, weights)


@entry_point(batch_last=True)
def on_torus(rules: SymbolRules) -> tuple[Array, Array, Array]:
    """As `quadrature`, for the products of some symbols' rules, one symbol after another."""
    indices, y, weights = (jnp.broadcast_arrays(x[:, 0, :, None], x[:, 1, None, :]) for x in rules)
    pairs = indices[0], joined(y), weights[0] * weights[1]
    flat_indices, flat_y, flat_weights = (lax.collapse(x, 0, 3) for x in pairs)
    return flat_indices, flat_y, flat_weights


def _priors_first(link: Link) -> Array:
    priors = jnp.moveaxis(link.priors, -1, 0)
    return priors / priors.sum(0, keepdims=True)


def _nodes(link: Link, count: int) -> tuple[Array, Array]:
    """y and its weights given each symbol of a real link: shape (nodes, M, *link.shape)."""
    valid = is_valid(link)
    link, scale = rescaled(link)
    y, weights = _around(
        jnp.moveaxis(link.symbols, -1, 0), link.delta[None], link.sigma[None], count
    )
    return y / scale[None, None], checks.nan_unless(valid, weights)


def _around(symbols: Array, delta: Array, sigma: Array, count: int) -> tuple[Array, Array]:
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
    noise, widths = gauss_legendre(edges[:-1], jnp.diff(edges, axis=0), count)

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
