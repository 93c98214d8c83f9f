"""Links prepared for simulation: everything that does not depend on a sample is computed once.

A modem sends a symbol, wraps, and decides. It works in turns (Δ = 1). Its fields have one row per
point on the host, and a kernel sees a single row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.detection.crossings import split_circle
from modjax._core.detection.regions import regions_of
from modjax._core.detection.soft_outputs import log_odds
from modjax._core.link.link import Link
from modjax._core.numerics.random_numbers import Coin
from modjax._core.numerics.types import HostArray
from modjax._core.wrapped.circle import wrap_turns
from modjax._runs.engine.host_calls import on_host

MAX_RATIO = 1e35
"""Of Δ to σ. Much narrower noise, in turns, would underflow in float32."""
MOST_COMPARISONS = 32
"""Longer tables are searched by bisection."""
_WIDEST_SIGMA = 4.0
"""In turns. Wider noise is as uniform to 136 digits, and would leave float32 no digits to wrap."""


def sigma_in_turns(link: Link) -> HostArray:
    return np.minimum(link.sigma / link.delta, _WIDEST_SIGMA)


def symbols_in_turns(link: Link) -> HostArray:
    delta = link.delta[:, None]
    turns = np.fmod(link.symbols, delta) / delta
    return turns - np.round(turns)


class BinaryModem(NamedTuple):
    """Two symbols, turned and mirrored so that the rarer is at +a and the other at -a.

    Their near boundary is then close to 0, where float32 is finest.
    """

    half_spacing: HostArray
    sigma: HostArray
    threshold: Coin
    """The rarer symbol is sent when the coin is below this."""
    rare: HostArray
    """The rarer symbol's index."""
    edges: HostArray
    """For each rule, the two ends of the arc on which it decides the rarer symbol."""

    def send(self, coin: Coin, noise: Array) -> tuple[Array, Array]:
        sent = coin.high < self.threshold.high + (coin.low < self.threshold.low).astype(jnp.int32)
        return sent, wrap_turns(
            jnp.where(sent, self.half_spacing, -self.half_spacing) + self.sigma * noise
        )

    def decide(self, rule: int, y: Array) -> Array:
        return (y > self.edges[rule, 0]) & (y < self.edges[rule, 1])

    def as_index(self, sent: Array) -> Array:
        return jnp.where(sent, self.rare, 1 - self.rare)

    def symbols(self, order: int) -> Array:
        return jnp.where(
            jnp.arange(order, dtype=jnp.int32) == self.rare, self.half_spacing, -self.half_spacing
        )


class EvenModem(NamedTuple):
    """Evenly spaced, equally likely symbols, for which every rule is a slicer."""

    order: HostArray
    sigma: HostArray

    def send(self, coin: Coin, noise: Array) -> tuple[Array, Array]:
        fraction = ((coin.high << 14) | (coin.low >> 18).astype(jnp.int32)).astype(jnp.float32)
        sent = jnp.floor(fraction * (self.order * 2.0**-22))
        return sent, wrap_turns(self._position(sent) + self.sigma * noise)

    def decide(self, rule: int, y: Array) -> Array:
        return jnp.floor((y + 0.5) * self.order)

    def as_index(self, sent: Array) -> Array:
        return sent.astype(jnp.int32)

    def symbols(self, order: int) -> Array:
        return self._position(jnp.arange(order, dtype=jnp.float32))

    def _position(self, index: Array) -> Array:
        return (index + 0.5) * (1 / self.order) - 0.5


class Slicer(NamedTuple):
    """Any decision regions, as a table."""

    starts: HostArray
    """Rising, with inf in unused places."""
    owners: HostArray
    """Entry n is the decision when n of the starts are at or below y."""

    def decide(self, y: Array) -> Array:
        return staircase(self.starts, self.owners, y)


class TableModem(NamedTuple):
    """Any symbols and priors."""

    positions: HostArray
    thresholds: HostArray
    """The running sum of the priors, without its last entry."""
    sigma: HostArray
    slicers: tuple[Slicer, ...]

    def send(self, coin: Coin, noise: Array) -> tuple[Array, Array]:
        indices = jnp.arange(len(self.positions), dtype=jnp.int32)
        sent, x = (
            staircase(self.thresholds, levels, coin.fraction())
            for levels in (indices, self.positions)
        )
        return sent, wrap_turns(x + self.sigma * noise.astype(jnp.float64))

    def decide(self, rule: int, y: Array) -> Array:
        return self.slicers[rule].decide(y)

    def as_index(self, sent: Array) -> Array:
        return sent

    def symbols(self, order: int) -> Array:
        return self.positions


Modem = BinaryModem | EvenModem | TableModem


def look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def staircase(steps: Array, levels: Array, x: Array) -> Array:
    """levels[n], where n of the rising `steps` are at or below x."""
    if len(steps) > MOST_COMPARISONS:
        # Stages of a loop keep the look-ups apart from the code before them, which then vectorises.
        # On a GPU, a loop would be a series of launches.
        def count(method: str) -> Callable[[], Array]:
            return lambda: jnp.searchsorted(steps, x, side="right", method=method)

        return look_up(
            levels, lax.platform_dependent(cpu=count("scan"), default=count("scan_unrolled"))
        )
    # Comparisons vectorise, and the look-ups of a bisection do not.
    level = jnp.broadcast_to(levels[0], x.shape)
    for step, higher in zip(steps, levels[1:], strict=True):
        level = lax.select(x >= step, jnp.broadcast_to(higher, x.shape), level)
    return level


def is_even(link: Link, eps: float) -> bool:
    """Whether each link is PAM with equal priors, to within the rounding `eps` of its symbols."""
    turns = symbols_in_turns(link)
    steps = np.sort((turns - turns[:, :1]) % 1, -1) - np.arange(link.order) / link.order
    return bool((np.abs(steps) <= 2 * eps).all() and (link.priors == link.priors[:, :1]).all())


def prepare_modem(link: Link, rules: tuple[str, ...], even: bool) -> Modem:
    """The fastest modem for a flat batch of links, held in NumPy."""
    if link.order == 2:
        return _binary_modem(link, rules)
    sigma = sigma_in_turns(link)
    if even:
        return EvenModem(np.full(link.shape, link.order, np.float32), sigma.astype(np.float32))
    slicers = tuple(slicer(*regions_in_turns(link, rule)) for rule in rules)
    return TableModem(symbols_in_turns(link), running_fractions(link.priors), sigma, slicers)


def running_fractions(weights: HostArray) -> HostArray:
    """Thresholds that pick index i with probability ∝ weights[i], and never one of weight 0."""
    running = np.cumsum(weights, -1)
    return running[:, :-1] / running[:, -1:]


def regions_in_turns(link: Link, rule: str) -> tuple[HostArray, HostArray, HostArray]:
    start, width, symbol = on_host(regions_of, link, rule, cost=link.order**2)
    return start / link.delta[:, None], width / link.delta[:, None], symbol


def slicer(start: HostArray, width: HostArray, symbol: HostArray) -> Slicer:
    used = width > 0
    order = np.argsort(~used, -1, kind="stable")
    starts, owners = (
        np.take_along_axis(x, order, -1) for x in (np.where(used, start, np.inf), symbol)
    )
    across_seam = np.take_along_axis(owners, used.sum(-1, keepdims=True) - 1, -1)
    return Slicer(starts, np.hstack([across_seam, owners]))


def rare_symbol(link: Link) -> HostArray:
    return (link.priors[..., 1] <= link.priors[..., 0]).astype(np.int32)


def rare_arc(link: Link, odds: Array) -> tuple[Array, Array]:
    """In `BinaryModem`'s frame: its a, and the arc on which each rule decides the rarer symbol.

    `odds` is ln π0/π1, of shape (points, rules). The arc's upper end may pass ½, across the seam.
    """
    split = split_circle(link.symbols[:, None], link.delta[:, None], link.sigma[:, None], odds)
    is_one = (rare_symbol(link) == 1)[:, None]
    inward = jnp.stack([split.shifts[0], -split.shifts[1]])
    inward = jnp.where(is_one[None], inward, -inward)
    near, far = jnp.where((split.gaps[0] <= split.gaps[1])[None], inward, inward[::-1])
    share = jnp.where(is_one, split.share[0], split.share[1])
    low = jnp.where(share >= 1, -1.0, near)
    high = jnp.where(share >= 1, 1.0, jnp.where(share <= 0, near, 0.5 - far))
    half_spacing = split.gaps[..., 0].min(0) / (2 * link.delta)
    return half_spacing.astype(jnp.float32), jnp.stack([low, high], -1).astype(jnp.float32)


def _map_and_ml_arcs(link: Link) -> tuple[Array, Array]:
    return rare_arc(link, jnp.stack([log_odds(link.priors), jnp.zeros_like(link.delta)], -1))


def _binary_modem(link: Link, rules: tuple[str, ...]) -> BinaryModem:
    half_spacing, edges = on_host(_map_and_ml_arcs, link)
    steps = np.rint(link.priors.min(-1) / link.priors.sum(-1) * 2.0**40).astype(np.int64)
    threshold = Coin((steps >> 32).astype(np.int32), steps.astype(np.uint32))
    chosen = edges[:, [("map", "ml").index(rule) for rule in rules]]
    return BinaryModem(
        half_spacing, sigma_in_turns(link).astype(np.float32), threshold, rare_symbol(link), chosen
    )
