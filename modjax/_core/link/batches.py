"""Lining a batch of links up with arrays, and giving it a good unit of length."""

import jax
from jax import Array

from modjax._core.link.link import Link, assemble, is_valid, with_symbols
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import parts, times
from modjax._core.numerics.libraries import with_rank
from modjax._core.wrapped.units import unit_scale


def aligned(link: Link, value: Array) -> tuple[Link, Array]:
    """Give a link's batch and an array equal ranks, as NumPy's broadcasting would."""
    missing = max(0, value.ndim - len(link.shape))
    link = jax.tree.map(lambda field: with_rank(field, field.ndim + missing), link)
    return link, with_rank(value, len(link.shape))


def rescaled(link: Link) -> tuple[Link, Array]:
    """The link in a unit near its σ, and the exact factor by which its lengths were multiplied.

    Every formula works in this unit, so that neither results nor derivatives depend on the user's.
    """
    scale = unit_scale(link.delta, link.sigma)
    return scaled(link, scale), scale


def scaled(link: Link, scale: Array) -> Link:
    symbols = times(link.symbols, scale[..., None])
    return assemble(symbols, link.priors, link.delta * scale, link.sigma * scale)


def rescaled_with(link: Link, y: Array) -> tuple[Link, Array]:
    """A link and samples, aligned and in the unit of `rescaled`."""
    link, y = aligned(link, y)
    link, scale = rescaled(link)
    return link, times(y, scale)


def is_usable(link: Link, y: Array) -> Array:
    """Where an aligned link and samples would pass the checks of a concrete call."""
    return is_valid(link) & checks.is_finite(y)


def real_parts(link: Link) -> list[Link]:
    """What each part of a complex link's samples sees, or a real link alone."""
    return [with_symbols(link, part) for part in parts(link.symbols)]


def flattened(link: Link) -> Link:
    """The same links along one batch axis."""
    rank, size = len(link.shape), link.delta.size
    return jax.tree.map(lambda x: x.reshape(size, *x.shape[rank:]), link)
