"""Decisions as comparisons with thresholds, for noise whose further images decide nothing.

Each symbol is then a parabola at each of its two places within Δ of 0, and two parabolas of equal
width cross once. Arrays have the links' batch shape, and then one axis of 2M places, or two.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.link.link import Link
from modjax._core.numerics.exact_sum import two_sum


class Thresholds(NamedTuple):
    """The decision is the owner of the last edge that a sample exceeds."""

    edges: Array
    owners: Array
    exact: Array
    """Whether these are the link's MAP decisions."""


class _Places(NamedTuple):
    """The places symbol + turns·Δ, in increasing order."""

    turns: Array
    symbols: Array
    owners: Array
    handicaps: Array
    """ln of the largest prior over the owner's, and 0 if that is never sent."""
    sent: Array


def thresholds(link: Link) -> Thresholds:
    """For symbols in [-Δ/2, Δ/2)."""
    places, delta, sigma = _places(link), link.delta[..., None], link.sigma[..., None]
    left = _Places(*(x[..., None, :] for x in places))
    right = _Places(*(x[..., :, None] for x in places))
    crossings = _crossings(left, right, delta[..., None], sigma[..., None])
    row, column = (
        lax.broadcasted_iota(jnp.int32, crossings.shape, crossings.ndim - n) for n in (2, 1)
    )
    # The winner is the last place that beats all those before it.
    starts = jnp.where((column < row) & left.sent, crossings, -jnp.inf).max(-1)
    edges = lax.cummin(jnp.where(places.sent, starts, jnp.inf), starts.ndim - 1, reverse=True)
    # From the winner at -Δ/2, it takes M more places to come round to it again.
    first = (edges[..., 1 : link.order] < -delta / 2).sum(-1, keepdims=True, dtype=jnp.int32)
    window = first + lax.broadcasted_iota(jnp.int32, (*link.shape, link.order + 1), first.ndim - 1)
    kept = [jnp.take_along_axis(x, window, -1, mode="clip") for x in (edges, places.owners)]
    return Thresholds(kept[0], kept[1], _is_exact(places, edges, delta, sigma))


def _places(link: Link) -> _Places:
    other_turn = jnp.where(link.symbols < 0, 1.0, -1.0).astype(link.symbols.dtype)
    turns = jnp.concatenate([jnp.zeros_like(other_turn), other_turn], -1)
    index = lax.broadcasted_iota(jnp.int32, link.symbols.shape, link.symbols.ndim - 1)
    sent, largest = link.priors > 0, link.priors.max(-1, keepdims=True)
    handicaps = jnp.log(largest / jnp.where(sent, link.priors, largest))
    twice = (jnp.concatenate([x, x], -1) for x in (link.symbols, index, handicaps, sent))
    return _Places(*lax.sort((turns, *twice), num_keys=2))


def _crossings(left: _Places, right: _Places, delta: Array, sigma: Array) -> Array:
    """The largest float at which the left place is still preferred to the right one."""
    half_turns = (right.turns - left.turns) * (delta / 2)
    gap = (right.symbols + half_turns) - (left.symbols - half_turns)
    odds = right.handicaps - left.handicaps
    shift = (odds * sigma) / jnp.where(gap > 0, gap, 1.0) * sigma

    pair, first_error = two_sum(left.symbols, right.symbols)
    twice, second_error = two_sum(pair, (left.turns + right.turns) * delta)
    rest = (first_error + second_error) / 2 + jnp.clip(shift, -2 * delta, 2 * delta)
    edge, error = two_sum(twice / 2, rest)
    keeps_edge = (error > 0) | ((error == 0) & (left.owners <= right.owners))
    before = jnp.minimum(jnp.nextafter(edge, -jnp.inf), edge - jnp.finfo(edge.dtype).tiny)
    coincident = jnp.where(odds < 0, -jnp.inf, jnp.inf)
    return jnp.where(gap > 0, jnp.where(keeps_edge, edge, before), coincident)


def _is_exact(places: _Places, edges: Array, delta: Array, sigma: Array) -> Array:
    """Equal priors pick the nearest symbol, however many images count. With other priors, every
    winner must outweigh an image at Δ/2 by more than a float can tell."""
    start = jnp.clip(edges, -delta / 2, delta / 2)
    end = jnp.concatenate([start[..., 1:], delta / 2], -1)
    centre = places.symbols + places.turns * delta
    reach = jnp.maximum(centre - start, end - centre)
    lead = ((delta / 2 - reach) / sigma) * ((delta / 2 + reach) / sigma) / 2 - places.handicaps
    is_safe = (start == end) | (lead > 1 - math.log(jnp.finfo(edges.dtype).eps))
    return is_safe.all(-1) | (places.handicaps == 0).all(-1)
