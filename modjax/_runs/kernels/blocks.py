"""Kernels for the estimated rule, which learns its priors from each block of samples.

A last block that passes the number of samples asked for is drawn whole and counted in part, so
every sample meets the same rule and a longer run extends a shorter one.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.analysis import two_step_error
from modjax._core.detection.decision_rules import map_decision
from modjax._core.estimation.prior_estimators import believing
from modjax._core.link.link import Link, assemble
from modjax._core.numerics.random_numbers import SAMPLES_PER_COUNTER, draw
from modjax._core.numerics.slicing import map_in_slices
from modjax._core.numerics.types import HostArray
from modjax._core.wrapped.circle import wrap_turns
from modjax._runs.kernels.counting import Tile
from modjax._runs.kernels.modems import BinaryModem, Modem, look_up, rare_arc, rare_symbol


class TwoStepModem(NamedTuple):
    modem: BinaryModem
    """Its only rule is ML."""
    edges: HostArray
    """The rarer symbol's arc, by how many of a block's ML decisions were that symbol."""


def edges_by_count(link: Link, block: int) -> Array:
    odds = two_step_error.log_odds_by_count(jax.tree.map(lambda x: x[:, None], link), block)
    return rare_arc(link, jnp.where(rare_symbol(link)[:, None] == 1, odds, odds[:, ::-1]))[1]


def two_step_theory(link: Link, block: int) -> tuple[Array, Array]:
    """ln Pe, and how many times a shared estimate multiplies the variance of the error count.

    A run may be too short to meet the rare blocks whose estimate is far off, and would then
    understate its own variance. The second result is a floor, which only ever widens the interval.
    """
    moments = map_in_slices(
        lambda some: two_step_error.error_moments(some, some, block), link, 4 * block
    )
    mean, mean_square = (moment.log() for moment in moments)
    correlation = (jnp.exp(mean_square - mean) - jnp.exp(mean)) / -jnp.expm1(mean)
    return mean, 1 + (block - 1) * jnp.clip(jnp.nan_to_num(correlation), 0.0, 1.0)


@dataclasses.dataclass(frozen=True)
class _Blocks:
    unit: int
    rules: ClassVar[int] = 1

    def _received(self, modem: Modem, tile: Tile, units: int) -> list[tuple[Array, Array, Array]]:
        """For each word of the counters: what was sent, y, and the sample's place in its block.

        The arrays have a column for each block, so that loops vectorise across blocks. Unless
        blocks fill whole counters, columns overlap, and have places below 0 or beyond the block.
        """
        whole = self.unit % SAMPLES_PER_COUNTER == 0
        shape = ((self.unit + (0 if whole else 6)) // SAMPLES_PER_COUNTER, units)
        first = (tile.first_unit + lax.broadcasted_iota(jnp.uint64, shape, 1)) * self.unit
        counters = first // SAMPLES_PER_COUNTER + lax.broadcasted_iota(jnp.uint64, shape, 0)
        place = lax.broadcasted_iota(jnp.int32, shape, 0) * SAMPLES_PER_COUNTER
        if not whole:
            place -= (first % SAMPLES_PER_COUNTER).astype(jnp.int32)
        samples = enumerate(draw(tile.stream, counters))
        return [(*modem.send(coin, noise), place + word) for word, (coin, noise) in samples]

    def _in_block(self, place: Array) -> Array | bool:
        return self.unit % SAMPLES_PER_COUNTER == 0 or (place >= 0) & (place < self.unit)

    def _counted(self, tile: Tile, place: Array) -> Array:
        return tile.counts(lax.broadcasted_iota(jnp.int32, place.shape, 1) * self.unit + place)

    def _sums(self, tile: Tile, counted: Array, errors: Array) -> Array:
        """From each block's counted errors and all its errors. A block belongs where it ends."""
        last_sample = (lax.iota(jnp.int32, len(errors)) + 1) * self.unit - 1
        errors = jnp.where(tile.counts(last_sample), errors, 0).astype(jnp.int64)
        return jnp.stack([counted.astype(jnp.int64), errors, errors**2])

    def totals(self, added: Array) -> Array:
        return added.sum(-1)[None]


@dataclasses.dataclass(frozen=True)
class TwoStep(_Blocks):
    """The paper's rule, with its edges looked up from the count of ML decisions."""

    cost: int = 3

    def tile(self, point: TwoStepModem, tile: Tile, units: int) -> Array:
        votes = jnp.zeros((), jnp.int32)
        for _, y, place in self._received(point.modem, tile, units):
            votes += (point.modem.decide(0, y) & self._in_block(place)).astype(jnp.int32)
        votes = votes.sum(0, dtype=jnp.int32)
        low, high = (look_up(point.edges[:, end], votes)[None] for end in (0, 1))

        # Drawing the samples again is faster than storing them. The counters are made to depend on
        # the votes, which are never negative, or XLA would merge the passes and store them anyway.
        again = tile._replace(first_unit=tile.first_unit + (votes[0] < 0).astype(jnp.uint64))
        # Two counts share each word, because a second output would draw everything a third time.
        dtype, half = (jnp.int32, 16) if self.unit < 2**15 else (jnp.int64, 32)
        packed = jnp.zeros((), dtype)
        for sent, y, place in self._received(point.modem, again, units):
            decided = ((y > low) & (y < high)) | (y < high - 1)
            wrong = (decided != sent) & self._in_block(place)
            packed += wrong.astype(dtype) + (
                (wrong & self._counted(tile, place)).astype(dtype) << half
            )
        packed = packed.sum(0, dtype=dtype)
        return self._sums(tile, packed >> half, packed & (2**half - 1))


@dataclasses.dataclass(frozen=True)
class Learning(_Blocks):
    """Any estimator, by calling the core on each block."""

    estimator: str
    order: int

    @property
    def cost(self) -> int:
        return 64 * self.order

    def tile(self, point: Modem, tile: Tile, units: int) -> Array:
        words = zip(*self._received(point, tile, units), strict=True)
        sent, y, place = (jnp.stack(four, 1).reshape(-1, units) for four in words)
        inside = lax.broadcasted_iota(jnp.int32, (self.unit, units), 0) - place[:1]
        sent, y, place = (jnp.take_along_axis(x, inside, 0) for x in (sent, y, place))

        symbols, one = wrap_turns(point.symbols(self.order))[None, None], jnp.ones((1, 1), y.dtype)
        link = assemble(symbols, jnp.ones_like(symbols), one, point.sigma * one)
        wrong = point.as_index(sent) != map_decision(believing(link, y.T, self.estimator), y.T).T
        return self._sums(tile, (wrong & self._counted(tile, place)).sum(0), wrong.sum(0))
