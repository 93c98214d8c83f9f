"""Modems of complex links. A symbol takes two of a counter's four draws, one for each part."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.detection.rules import map_rule
from modjax._core.link.link import Link, assemble
from modjax._core.link.qam_layout import index_at
from modjax._core.numerics.types import AnyArray, FixedRule
from modjax._core.wrapped.circle import wrap_turns
from modjax._runs.kernels import modems
from modjax._runs.kernels.lookup_tables import Picker
from modjax._runs.kernels.modems import Draw, Modem
from modjax._runs.kernels.prepared_links import PreparedLinks
from modjax._runs.kernels.prepared_qam import PreparedQam

Parts = tuple[Array, Array]
"""Something of the real axis, and the same of the imaginary one."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QamModem:
    """QAM: one real modem, used once for each axis."""

    axis: Modem
    levels: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, links: PreparedQam, rules: tuple[FixedRule, ...]) -> "QamModem":
        return cls(modems.prepare(links.axis, rules), links.axis.order)

    def send(self, real: Draw, imaginary: Draw) -> tuple[Parts, Parts]:
        (column, x), (row, y) = self.axis.send(real), self.axis.send(imaginary)
        return (column, row), (x, y)

    def decide(self, rule: int, y: Parts) -> Parts:
        return self.axis.decide(rule, y[0]), self.axis.decide(rule, y[1])

    def as_index(self, sent: Parts) -> Array:
        """For a power of two of levels. The even modem's slicer gives one more at the seam."""
        column, row = (self.axis.as_index(level) & (self.levels - 1) for level in sent)
        return index_at(column, row, self.levels)


class TorusModem(NamedTuple):
    """Any complex symbols, priors and receiver. It weighs every symbol, in float64."""

    positions: tuple[AnyArray, AnyArray]
    picker: Picker
    sigma: AnyArray
    receivers: tuple[Link, ...]
    """For each rule, the link in turns of which it is the MAP rule."""

    @classmethod
    def of(cls, links: PreparedLinks, rules: tuple[FixedRule, ...]) -> "TorusModem":
        receiver = PreparedLinks.of(links.receiver)
        fields: list[Any] = [
            (receiver.positions, links.assumed(rule), np.ones(links.size), receiver.sigma)
            for rule in rules
        ]
        receivers = tuple(assemble(*four) for four in fields)
        positions = links.positions.real, links.positions.imag
        return cls(positions, Picker.of(links.priors), links.sigma, receivers)

    def send(self, real: Draw, imaginary: Draw) -> tuple[Array, Array]:
        sent, *parts = self.picker.pick(modems.coin_bits(real[0]), *self.positions)
        noises = (self.sigma * noise.astype(jnp.float64) for _, noise in (real, imaginary))
        return sent, lax.complex(*(wrap_turns(x + w) for x, w in zip(parts, noises, strict=True)))

    def decide(self, rule: int, y: Array) -> Array:
        return map_rule(jax.tree.map(lambda x: x[None], self.receivers[rule]), y)

    def as_index(self, sent: Array) -> Array:
        return sent
