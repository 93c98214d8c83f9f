"""Importance sampling: shift the noise to where errors begin, and weight what goes wrong.

Each symbol has two shifts, to the nearest wrong decision below it and above it. At a shift of d
standard deviations the noise is drawn from a logistic law of scale 1/d, whose tail falls as the
Gaussian's does there. Weights are then bounded, and the relative error does not grow with the SNR.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.link.link import Link
from modjax._core.numerics.random_numbers import philox
from modjax._core.numerics.types import HostArray
from modjax._core.wrapped.circle import wrap_turns
from modjax._runs.kernels import modems
from modjax._runs.kernels.counting import Tile, lane_counters

WEIGHT_STEPS = 2**22
"""Weights are summed as whole multiples of the largest over this, so the order cannot matter."""
PEAK = 4.0
"""The largest weight, as a multiple of the sum of the shifts' shares."""
MAX_RATIO = 1e6
"""Of Δ/σ. Beyond it, float64 cannot resolve the shifted noise."""


class Proposal(NamedTuple):
    """Shift 2i is below symbol i, and shift 2i + 1 above it."""

    positions: HostArray
    sigma: HostArray
    shifts: HostArray
    """In standard deviations."""
    thresholds: HostArray
    slicer: modems.Slicer


def propose(link: Link, rule: str) -> tuple[Proposal, HostArray]:
    """The shifts for a flat batch of links, and ln of a bound on their weights."""
    start, width, owner = regions = modems.regions_in_turns(link, rule)
    positions, sigma = modems.symbols_in_turns(link), modems.sigma_in_turns(link)

    wrong = (owner[:, None] != np.arange(link.order)[:, None]) & (width[:, None] > 0)
    past_start = (positions[..., None] - start[:, None]) % 1
    inside = past_start < width[:, None]
    below, above = (
        np.where(wrong, np.where(inside, 0.0, distance), 1.0).min(-1) / sigma[:, None]
        for distance in (past_start - width[:, None], 1 - past_start)
    )
    shifts = np.stack([-below, above], -1).reshape(len(sigma), -1)

    # A shift's share is its symbol's prior, times the Gaussian density there, times its scale.
    with np.errstate(divide="ignore"):
        log_shares = np.log(np.repeat(link.priors * wrong.any(-1), 2, -1))
    log_shares -= shifts**2 / 2 + np.log(np.maximum(np.abs(shifts), 1) * math.sqrt(2 * math.pi))
    log_total = np.logaddexp.reduce(log_shares, -1)
    # A link that cannot err sends its likeliest symbol, and sees no errors.
    can_err = log_total[:, None] > -np.inf
    shares = np.where(
        can_err,
        np.exp(log_shares - np.where(can_err, log_total[:, None], 0)),
        np.repeat(link.priors, 2, -1),
    )
    proposal = Proposal(
        positions, sigma, shifts, modems.running_fractions(shares), modems.slicer(*regions)
    )
    return proposal, log_total + math.log(PEAK)


@dataclasses.dataclass(frozen=True)
class Weighting:
    """Draws shifted noise, wraps, decides, and sums the weights of the errors."""

    unit: ClassVar[int] = 2
    rules: ClassVar[int] = 1
    cost: ClassVar[int] = 16

    def tile(self, point: Proposal, tile: Tile, units: int) -> Array:
        words, _ = philox(tile.stream, lane_counters(tile, units))
        first_sample = lax.iota(jnp.int32, units) * self.unit
        fractions = [(word.astype(jnp.float64) + 0.5) * 2.0**-32 for word in words]
        sums = [jnp.zeros(units, jnp.int32)] * 3
        for n in range(self.unit):
            wrong, weight = _trial(point, fractions[n], fractions[n + 2])
            wrong &= tile.counts(first_sample + n)
            steps = (
                jnp.round(jnp.where(wrong, x, 0.0) * WEIGHT_STEPS) for x in (weight, weight**2)
            )
            sums = [
                total + x.astype(jnp.int32) for total, x in zip(sums, (wrong, *steps), strict=True)
            ]
        return jnp.stack([total.sum(dtype=jnp.int64) for total in sums])

    def totals(self, added: Array) -> Array:
        return added[None]


def _trial(point: Proposal, choice: Array, quantile: Array) -> tuple[Array, Array]:
    """From two uniform numbers: whether the decision is wrong, and its weight over the bound."""
    symbols = jnp.arange(len(point.shifts), dtype=jnp.int32) // 2
    mirrored = point.shifts.reshape(-1, 2)[:, ::-1].ravel()
    sent, x, shift, other_shift = (
        modems.staircase(point.thresholds, levels, choice)
        for levels in (symbols, jnp.repeat(point.positions, 2), point.shifts, mirrored)
    )
    noise = shift + jnp.log(quantile / (1 - quantile)) / _steepness(shift)
    wrong = point.slicer.decide(wrap_turns(x + point.sigma * noise)) != sent
    return wrong, 1 / (_oversampling(noise, shift) + _oversampling(noise, other_shift))


def _steepness(shift: Array) -> Array:
    return jnp.maximum(jnp.abs(shift), 1.0)


def _oversampling(noise: Array, shift: Array) -> Array:
    """A shift's logistic density over the Gaussian's, scaled to 1 at the shift itself."""
    x = jnp.abs(noise - shift) * _steepness(shift)
    return PEAK * jnp.exp((noise - shift) * (noise + shift) / 2 - x) / (1 + jnp.exp(-x)) ** 2
