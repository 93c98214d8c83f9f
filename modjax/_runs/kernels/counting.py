"""Kernels for MAP and ML: draw, wrap, decide, and count the wrong symbols or bits.

Each lane keeps its own counts, packed into one integer. A single output with no reduction lets XLA
fuse everything from the counter onward into one vectorised loop.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics.random_numbers import SAMPLES_PER_COUNTER, Coin, draw
from modjax._core.numerics.types import AnyArray, FixedRule
from modjax._runs.engine.kernel import Kernel, Tile
from modjax._runs.kernels import modems
from modjax._runs.kernels.modems import Labels, Modem
from modjax._runs.kernels.prepared_links import PreparedLinks

_Count = Callable[[Array, Array, Array], Array]
"""From what was sent, y, and whether the sample counts, to the packed counts."""


def prepare(links: PreparedLinks, rules: tuple[FixedRule, ...]) -> tuple[Kernel, object]:
    modem = modems.prepare(links, rules)
    labels, table = modems.labels_for(links, modem), isinstance(modem, modems.TableModem)
    scratch = modems.scratch(
        modem.slicers[0] if isinstance(modem, modems.TableModem) else None, labels
    )
    if labels is None:
        return SymbolCounting(len(rules), 8 if table else 1, scratch), modem
    return BitCounting(len(rules), 16 if table else 2, scratch, links.order), (modem, labels)


def counts_rules_together(links: PreparedLinks) -> bool:
    """A lane has room for the bit errors of one rule, but even PAM's rules are all the same."""
    return links.labels is None or links.even


def folded(lanes: Array, tile: Tile, room: int) -> Array:
    """Spend a lane's `room` for more tiles on its neighbours, if no tiles will be added.

    A GPU fuses one sum with all that comes before it, but would store the lanes for several.
    """
    return lanes.reshape(-1, min(room, tile.units)).sum(-1) if tile.alone else lanes


def field_sums(lanes: Array, widths: Sequence[int]) -> Array:
    """Sum each bit field of the lanes, lowest field first."""
    shifts = itertools.accumulate(widths, initial=0)
    return jnp.stack(
        [(lanes >> at & 2**n - 1).sum() for n, at in zip(widths, shifts, strict=False)]
    )


@dataclasses.dataclass(frozen=True)
class _Counting(Kernel):
    rules: int
    cost: int = 1
    scratch: int = 0
    unit = SAMPLES_PER_COUNTER

    def _sum_over_words(self, modem: Modem, tile: Tile, count: _Count) -> Array:
        """Add up `count` over the four samples of each counter."""
        first_sample = lax.iota(jnp.int32, tile.units) * self.unit

        def of_word(word: int | Array, coin: Coin, noise: Array) -> Array:
            return count(*modem.send(coin, noise), tile.counts(first_sample + word))

        def fused() -> Array:
            samples = enumerate(draw(tile.stream, tile.counters()))
            return functools.reduce(jnp.add, (of_word(word, *sample) for word, sample in samples))

        def staged() -> Array:
            return _in_stages(draw(tile.stream, tile.counters()), of_word)

        return lax.platform_dependent(cpu=staged, default=fused) if self.scratch else fused()


def _in_stages(samples: list[tuple[Coin, Array]], of_word: Callable[..., Array]) -> Array:
    """On a CPU, look-ups keep whatever is fused with them from vectorising. A loop parts them."""

    def in_pairs(four: list[AnyArray]) -> Array:
        """XLA draws the counters anew for each array that it stores, so these are few."""
        bits = [lax.bitcast_convert_type(x, jnp.uint32).astype(jnp.uint64) for x in four]
        return jnp.stack([bits[0] | bits[1] << 32, bits[2] | bits[3] << 32])

    lows, noises = in_pairs([coin.low for coin, _ in samples]), in_pairs([z for _, z in samples])
    highs = sum(coin.high << 8 * word for word, (coin, _) in enumerate(samples))

    def stored(word: Array) -> Array:
        shift = (32 * (word & 1)).astype(jnp.uint64)
        low, noise = ((x[word >> 1] >> shift).astype(jnp.uint32) for x in (lows, noises))
        coin = Coin(highs >> 8 * word & 0xFF, low)
        return of_word(word, coin, lax.bitcast_convert_type(noise, jnp.float32))

    zero = jnp.zeros_like(jax.eval_shape(stored, jnp.int32(0)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(4), lambda word, x: x + stored(word), zero)


@dataclasses.dataclass(frozen=True)
class SymbolCounting(_Counting):
    """One or two rules on the same samples, with 16 bits of a lane for each."""

    def tile(self, point: Modem, tile: Tile) -> Array:
        def count(sent: Array, y: Array, counts: Array) -> Array:
            packed = jnp.zeros(tile.units, jnp.int32)
            for rule in range(self.rules):
                wrong = counts & (point.decide(rule, y) != sent)
                packed += wrong.astype(jnp.int32) << (16 * rule)
            return packed

        return self._sum_over_words(point, tile, count)

    def totals(self, added: Array) -> Array:
        wide = added.astype(jnp.int64)
        both = ((wide & 0xFFFF) | (wide >> 16 << 32)).sum()
        errors = jnp.stack([both & 0xFFFFFFFF, both >> 32])[: self.rules]
        return jnp.pad(errors[:, None], ((0, 0), (0, 2)))


@dataclasses.dataclass(frozen=True)
class BitCounting(_Counting):
    """Wrong bits, wrong symbols, and the squares of each symbol's wrong bits."""

    order: int = 4

    def tile(self, point: tuple[Modem, Labels], tile: Tile) -> Array:
        modem, labels = point

        def count(sent: Array, y: Array, counts: Array) -> Array:
            # The even modem's slicer gives M at the seam itself.
            decided = modem.as_index(modem.decide(0, y)) & (self.order - 1)
            bits = jnp.where(counts, labels.distance(modem.as_index(sent), decided), 0)
            low = bits + (jnp.minimum(bits, 1) << 20)
            return low.astype(jnp.int64) + ((bits * bits).astype(jnp.int64) << 40)

        return folded(self._sum_over_words(modem, tile, count), tile, 2**12)

    def totals(self, added: Array) -> Array:
        return jnp.broadcast_to(field_sums(added, (20, 20, 23)), (self.rules, 3))
