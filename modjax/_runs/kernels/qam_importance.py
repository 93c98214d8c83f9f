"""Importance sampling for QAM: one axis takes shifted noise, and the other the channel's own.

Let A and B be an error on each axis, and N the number of wrong axes. Since 1(A or B) = (1(A) +
1(B))/N, any cost c of a wrong symbol has E[c] = 2 E[c·1(A)/N], if a coin says which axis is A.
Only A need be made likely, and the weights stay bounded however often both axes err.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from modjax._core.draws.random_numbers import draw, philox
from modjax._core.link.qam_layout import index_at
from modjax._core.numerics.types import FixedRule, HostFloats
from modjax._runs.engine.kernel import Kernel, Tile
from modjax._runs.kernels import importance, modems
from modjax._runs.kernels.importance import Proposal, Weighting, shifted_sample
from modjax._runs.kernels.modems import Labels, Modem
from modjax._runs.kernels.prepared_qam import PreparedQam


class QamProposal(NamedTuple):
    shifted: Proposal
    plain: Modem
    labels: Labels | None
    """Of all M symbols."""


def prepare(links: PreparedQam, rule: FixedRule) -> tuple[Kernel, QamProposal, HostFloats]:
    """The kernel, what it needs of each link, and ln of a bound on the weights."""
    _, shifted, log_bound = importance.prepare(links.axis, rule)
    labels = modems.labels_for(links)
    point = QamProposal(shifted, modems.prepare(links.axis, (rule,)), labels)
    kernel = QamWeighting(3 * modems.scratch(shifted.slicer, labels), links.axis.order)
    return kernel, point, log_bound + math.log(2)


@dataclasses.dataclass(frozen=True)
class QamWeighting(Weighting):
    levels: int = 2

    def tile(self, point: QamProposal, tile: Tile) -> Array:
        words, _ = philox(tile.stream, 2 * tile.counters())
        draws, modem = draw(tile.stream, 2 * tile.counters() + 1), point.plain
        samples = []
        for n in range(self.unit):
            *shifted, weight = shifted_sample(point.shifted, words[n], words[n + 2])
            sent, y = modem.send(draws[n])
            plain = modem.as_index(sent), modem.as_index(modem.decide(0, y))
            shifted_errs, plain_errs = (jnp.not_equal(*axis) for axis in (shifted, plain))
            if point.labels is None:
                errors = (shifted_errs | plain_errs).astype(jnp.int32)
            else:
                spare_coin, _ = draws[n + 2]
                heads = jnp.asarray(spare_coin.high) < 128
                pairs = zip(shifted, plain, strict=True)
                errors = point.labels.distance(*(self._index(heads, *pair) for pair in pairs))
            weight = jnp.where(shifted_errs, jnp.where(plain_errs, weight / 2, weight), 0)
            samples.append((errors, weight))
        outcomes = 1 if point.labels is None else 2 * (self.levels.bit_length() - 1)
        return self._packed(tile, samples, outcomes)

    def _index(self, shifted_is_real: Array, shifted: Array, plain: Array) -> Array:
        plain &= self.levels - 1  # The even modem's slicer gives one more at the seam.
        column = jnp.where(shifted_is_real, shifted, plain)
        return index_at(column, shifted + plain - column, self.levels)
