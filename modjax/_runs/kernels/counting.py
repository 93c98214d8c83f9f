"""What a kernel is, and the one for MAP and ML: draw, wrap, decide and count."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics.random_numbers import SAMPLES_PER_COUNTER, Stream, draw
from modjax._runs.kernels.modems import MOST_COMPARISONS, Modem, TableModem


class Tile(NamedTuple):
    """The samples that a kernel draws at once. Only those from `start` up to `stop` count."""

    stream: Stream
    first_unit: Array
    start: Array
    """Like `stop`, an int32 relative to the tile's first sample."""
    stop: Array

    def counts(self, sample: Array) -> Array:
        return (sample >= self.start) & (sample < self.stop)


class Kernel(Hashable, Protocol):
    """Turns tiles into integer sums, which do not depend on how the work was cut up."""

    @property
    def unit(self) -> int:
        """The number of samples that must be drawn together."""

    @property
    def rules(self) -> int:
        """The number of rules that it counts for."""

    @property
    def cost(self) -> int:
        """Roughly, the time that a sample takes, as a multiple of the binary MAP rule's."""

    def tile(self, point: Any, tile: Tile, units: int) -> Array:
        """An array that may be added up over as many as 2¹³ tiles."""

    def totals(self, added: Array) -> Array:
        """Shape (rules, 3): the errors, then the sum and the sum of squares that `Tally` keeps."""


def lane_counters(tile: Tile, units: int) -> Array:
    return tile.first_unit + lax.iota(jnp.uint64, units)


@dataclasses.dataclass(frozen=True)
class Counting:
    """Counts the errors of one or two fixed rules on the same samples."""

    rules: int
    cost: int = 1
    unit: ClassVar[int] = SAMPLES_PER_COUNTER

    def tile(self, point: Modem, tile: Tile, units: int) -> Array:
        # Each lane keeps its own counts, 16 bits for each rule. A single output with no reduction
        # lets XLA fuse everything from the counter onward into one vectorised loop.
        first_sample = lax.iota(jnp.int32, units) * self.unit
        packed = jnp.zeros(units, jnp.int32)
        for word, (coin, noise) in enumerate(draw(tile.stream, lane_counters(tile, units))):
            sent, y = point.send(coin, noise)
            counts = tile.counts(first_sample + word)
            for rule in range(self.rules):
                packed += (counts & (point.decide(rule, y) != sent)).astype(jnp.int32) << (
                    16 * rule
                )
        return packed

    def totals(self, added: Array) -> Array:
        # One sum, with 32 bits for each rule. On a GPU, a second would make XLA store the lanes.
        wide = added.astype(jnp.int64)
        both = ((wide & 0xFFFF) | (wide >> 16 << 32)).sum()
        errors = jnp.stack([both & 0xFFFFFFFF, both >> 32])[: self.rules]
        return jnp.pad(errors[:, None], ((0, 0), (0, 2)))


def counting(modem: Modem, rules: int) -> Counting:
    if not isinstance(modem, TableModem):
        return Counting(rules)
    return Counting(rules, cost=8 if 2 * modem.thresholds.shape[-1] <= MOST_COMPARISONS else 64)
