"""The modem of a binary link, which needs float32 alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.detection.crossings import split_circle
from modjax._core.detection.likelihoods import log_odds
from modjax._core.draws.random_numbers import Coin
from modjax._core.link.link import Link
from modjax._core.numerics.libraries import namespace
from modjax._core.numerics.types import AnyArray, FixedRule
from modjax._core.wrapped.circle import offset, wrap_turns
from modjax._runs.engine.jax_on_host import on_host
from modjax._runs.kernels.prepared_links import PreparedLinks


class BinaryModem(NamedTuple):
    """Two symbols, turned and mirrored so that the rarer is at +a and the other at -a.

    Their near boundary is then close to 0, where float32 is finest.
    """

    half_spacing: AnyArray
    sigma: AnyArray
    threshold: Coin
    """The rarer symbol is sent when the coin is below this."""
    rare: AnyArray
    """The rarer symbol's index."""
    edges: AnyArray
    """For each rule, the two ends of the arc on which it decides the rarer symbol."""

    def send(self, draw: tuple[Coin, Array]) -> tuple[Array, Array]:
        coin, noise = draw
        sent = jnp.asarray(coin.high) < self.threshold.high + (
            coin.low < self.threshold.low
        ).astype(jnp.int32)
        return sent, wrap_turns(
            jnp.where(sent, self.half_spacing, -self.half_spacing) + self.sigma * noise
        )

    def decide(self, rule: int, y: Array) -> Array:
        return (y > self.edges[rule, 0]) & (y < self.edges[rule, 1])

    def as_index(self, sent: Array) -> Array:
        return jnp.where(sent, self.rare, 1 - self.rare)


class MismatchedModem(BinaryModem):
    """Its receiver's arcs may lie anywhere."""

    def decide(self, rule: int, y: Array) -> Array:
        return on_arc(y, self.edges[rule, 0], self.edges[rule, 1])


def on_arc(y: Array, low: AnyArray, high: AnyArray) -> Array:
    """For an arc whose upper end may pass ½, across the seam."""
    return ((y > low) & (y < high)) | (y < high - 1)


def prepare(links: PreparedLinks, rules: tuple[FixedRule, ...]) -> BinaryModem:
    priors = np.stack([links.assumed(rule) for rule in rules], 1)
    half_spacing, edges = on_host(_arcs, (pair(links), priors))
    steps = np.rint(links.priors.min(-1) / links.priors.sum(-1) * 2.0**40).astype(np.int64)
    return (BinaryModem if links.matched else MismatchedModem)(
        half_spacing,
        links.sigma.astype(np.float32),
        Coin((steps >> 32).astype(np.int32), steps.astype(np.uint32)),
        rare_is_one(links.link).astype(np.int32),
        edges,
    )


Pair = tuple[Link, Link | None]
"""Links, and their receivers if those are mismatched."""


def pair(links: PreparedLinks) -> Pair:
    return links.link, None if links.matched else links.receiver


def rare_is_one(link: Link) -> AnyArray:
    return link.priors[..., 1] <= link.priors[..., 0]


def rare_arc(link: Link, receiver: Link | None, odds: Array) -> tuple[Array, Array]:
    """In `BinaryModem`'s frame: its a, and the arc on which each rule decides the rarer symbol.

    `odds` is ln π0/π1, of shape (points, rules). The arc's upper end may pass ½, across the seam.
    """
    xp, assumed = namespace(link, odds), receiver or link
    split = split_circle(
        assumed.symbols[:, None], link.delta[:, None], assumed.sigma[:, None], odds
    )
    is_one = rare_is_one(link)[:, None]
    inward = xp.stack([split.shifts[0], -split.shifts[1]])
    inward = xp.where(is_one[None], inward, -inward)
    near, far = xp.where((split.gaps[0] <= split.gaps[1])[None], inward, inward[::-1])
    share = xp.where(is_one, split.share[0], split.share[1])
    low = xp.where(share >= 1, -1.0, near)
    high = xp.where(share >= 1, 1.0, xp.where(share <= 0, near, 0.5 - far))
    gaps = split.gaps[..., 0]
    if receiver is not None:
        middle, direction = _frame(receiver, gaps)
        gaps = split_circle(link.symbols, link.delta, link.sigma, None).gaps
        true_middle, true_direction = _frame(link, gaps)
        moved = offset(middle, true_middle, link.delta) / link.delta * true_direction
        start = xp.where(is_one, moved[:, None], -moved[:, None])
        start = start + xp.where((direction == true_direction)[:, None], low, -high)
        low, high = wrap_turns(start), wrap_turns(start) + (high - low)
    half_spacing = gaps.min(0) / (2 * link.delta)
    return half_spacing.astype(xp.float32), xp.stack([low, high], -1).astype(xp.float32)


def _frame(link: Link, gaps: Array) -> tuple[Array, Array]:
    """The middle of the shorter gap, and the direction in which symbol 1 lies from there."""
    up = gaps[0] <= gaps[1]
    xp = namespace(gaps)
    middle = xp.where(up, link.symbols[:, 0], link.symbols[:, 1]) + gaps.min(0) / 2
    return middle, xp.where(up, 1.0, -1.0)


def _arcs(points: tuple[Pair, Array]) -> tuple[Array, Array]:
    links, priors = points
    return rare_arc(*links, log_odds(priors))
