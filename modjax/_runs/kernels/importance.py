"""Importance sampling: shift the noise to where errors begin, and weight what goes wrong.

Each symbol has two shifts, to the nearest wrong decision below it and above it. At a shift of d
standard deviations the noise is drawn from a logistic law of scale 1/d, whose tail falls as the
Gaussian's does there. Weights are then bounded, and the relative error does not grow with the SNR.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.draws.random_numbers import philox
from modjax._core.numerics.types import AnyArray, FixedRule, HostFloats
from modjax._core.tuned.polynomials import quick_exp, quick_log
from modjax._core.wrapped.circle import wrap_turns
from modjax._runs.engine.kernel import Kernel, Tile
from modjax._runs.kernels import modems
from modjax._runs.kernels.lookup_tables import Picker, Slicer
from modjax._runs.kernels.packed_lanes import field_sums, folded
from modjax._runs.kernels.prepared_links import PreparedLinks
from modjax._runs.statistics.tally import WEIGHT_STEPS

PEAK = 4.0
"""The largest weight, as a multiple of the sum of the shifts' shares."""
MAX_RATIO = 1e6
"""Of Δ/σ. Beyond it, float64 cannot resolve the shifted noise."""


class Proposal(NamedTuple):
    """Shift 2i is below symbol i, and shift 2i + 1 above it."""

    picker: Picker
    centres: AnyArray
    """Where each shift puts its symbol, in turns. Like `sigma`, it is float64."""
    sigma: AnyArray
    shifts: AnyArray
    """In standard deviations."""
    slicer: Slicer
    labels: modems.Labels | None


def prepare(links: PreparedLinks, rule: FixedRule) -> tuple[Kernel, Proposal, HostFloats]:
    """The kernel, the shifts for each link, and ln of a bound on their weights."""
    start, width, owner = regions = links.regions(rule)
    positions, sigma = links.positions, links.sigma

    wrong = (owner[:, None] != np.arange(links.order)[:, None]) & (width[:, None] > 0)
    past_start = (positions[..., None] - start[:, None]) % 1
    inside = past_start < width[:, None]
    below, above = (
        np.where(wrong, np.where(inside, 0.0, distance), 1.0).min(-1) / sigma[:, None]
        for distance in (past_start - width[:, None], 1 - past_start)
    )
    shifts = np.stack([-below, above], -1).reshape(len(sigma), -1)

    # A shift's share is its symbol's prior, times the Gaussian density there, times its scale.
    with np.errstate(divide="ignore"):
        log_shares = np.log(np.repeat(links.priors * wrong.any(-1), 2, -1))
    log_shares -= shifts**2 / 2 + np.log(np.maximum(np.abs(shifts), 1) * math.sqrt(2 * math.pi))
    log_total = np.logaddexp.reduce(log_shares, -1)
    # A link that cannot err sends its likeliest symbol, and sees no errors.
    can_err = log_total[:, None] > -np.inf
    shares = np.where(
        can_err,
        np.exp(log_shares - np.where(can_err, log_total[:, None], 0)),
        np.repeat(links.priors, 2, -1),
    )
    proposal = Proposal(
        Picker.of(shares),
        np.repeat(positions, 2, -1) + sigma[:, None] * shifts,
        sigma,
        shifts.astype(np.float32),
        Slicer.of(*regions),
        modems.labels_for(links),
    )
    kernel = Weighting(2 * modems.scratch(proposal.slicer, proposal.labels))
    return kernel, proposal, log_total + math.log(PEAK)


@dataclasses.dataclass(frozen=True)
class Weighting(Kernel):
    """Draws shifted noise, wraps, decides, and sums the weights of the errors."""

    scratch: int = 0
    unit = 2
    cost = 16

    def tile(self, point: Any, tile: Tile) -> Array:
        words, _ = philox(tile.stream, tile.counters())
        samples = []
        for n in range(self.unit):
            sent, decided, weight = shifted_sample(point, words[n], words[n + 2])
            if point.labels is None:
                samples.append(((decided != sent).astype(jnp.int32), weight))
            else:
                samples.append((point.labels.distance(sent, decided), weight))
        outcomes = 1 if point.labels is None else (len(point.shifts) // 2).bit_length() - 1
        return self._packed(tile, samples, outcomes)

    def _packed(self, tile: Tile, samples: list[tuple[Array, Array]], outcomes: int) -> Array:
        """From the errors and the weight of each sample of a unit."""
        first_sample = lax.iota(jnp.int32, tile.units) * self.unit
        packed = jnp.zeros(tile.units, jnp.int64)  # One output, as in the counting kernels.
        for n, (errors, weight) in enumerate(samples):
            errors = jnp.where(tile.counts(first_sample + n), errors, 0)
            weight = jnp.where(errors > 0, weight * errors.astype(jnp.float32) * (1 / outcomes), 0)
            first, second = (
                jnp.round(x * WEIGHT_STEPS).astype(jnp.int32) for x in (weight, weight**2)
            )
            for field, at in ((errors, 0), (first, 8), (second, 35)):
                packed += field.astype(jnp.int64) << at
        return folded(packed, tile, 8)

    def totals(self, added: Array) -> Array:
        return field_sums(added, (8, 27, 27))[None]


def shifted_sample(point: Proposal, choice: Array, quantile: Array) -> tuple[Array, Array, Array]:
    """From two random words: what was sent and decided, and the weight over its bound."""
    mirrored = point.shifts.reshape(-1, 2)[:, ::-1].ravel()
    coin = choice.astype(jnp.int64) << 8 | 0x80
    chosen, centre, shift, other = point.picker.pick(coin, point.centres, point.shifts, mirrored)
    sent = chosen >> 1

    signed = quantile.astype(jnp.int32)
    tail = ((signed ^ (signed >> 31)).astype(jnp.float32) + 0.5) * 2.0**-32
    size = jnp.maximum(-quick_log(tail * (1 / (1 - tail))), 2.0**-31)  # Never on the edge itself.
    logistic = jnp.where(signed < 0, size, -size)
    # Beside the shift, and not added to it, the noise is fine enough in float32.
    excess = logistic * (1 / _steepness(shift))
    decided = point.slicer.decide(wrap_turns(centre + point.sigma * excess.astype(jnp.float64)))

    # Each shift's logistic density over the Gaussian's, scaled to 1/`PEAK` at the shift itself.
    own = _exp(excess**2 / 2 + (logistic * jnp.clip(shift, -1, 1) - size)) * (1 - tail) ** 2
    gap = (shift - other) + excess
    scaled = jnp.abs(gap) * _steepness(other)
    numerator = _exp(gap * ((shift + other) + excess) / 2 - scaled)
    denominator = (1 + quick_exp(-scaled)) ** 2
    return sent, decided, denominator * (1 / (PEAK * (own * denominator + numerator)))


def _steepness(shift: Array) -> Array:
    return jnp.maximum(jnp.abs(shift), 1.0)


def _exp(x: Array) -> Array:
    return quick_exp(jnp.minimum(x, 40.0))  # Any more gives a weight of 0 all the same.
