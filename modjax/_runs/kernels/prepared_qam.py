"""Links from `qam`, prepared for simulation as the real link of their axes."""

import dataclasses
from typing import ClassVar

import numpy as np

from modjax._core.link.link import Link, assemble
from modjax._core.link.qam_layout import qam_priors, qam_symbols
from modjax._core.numerics.types import FormName, HostArray
from modjax._runs.kernels.prepared_links import PreparedLinks, in_turns


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedQam:
    """A flat batch of QAM links, whose receivers are QAM too."""

    axis: PreparedLinks
    labels: HostArray | None
    """Of all M symbols, given if wrong bits are counted."""
    form: ClassVar[FormName] = "qam"
    dimensions: ClassVar[int] = 2

    @classmethod
    def of(
        cls,
        axis: Link,
        receiver: Link | None = None,
        labels: HostArray | None = None,
        even: bool | None = None,
    ) -> "PreparedQam":
        # The even modem numbers levels up the circle, so it serves only those that run that way.
        return cls(PreparedLinks.of(axis, receiver, even=even if _rises(axis) else False), labels)

    def at(self, rows: slice) -> "PreparedQam":
        return dataclasses.replace(self, axis=self.axis.at(rows))

    @property
    def order(self) -> int:
        return self.axis.order**2

    @property
    def size(self) -> int:
        return self.axis.size

    @property
    def computed(self) -> PreparedLinks:
        return self.axis

    def whole(self) -> PreparedLinks:
        """As complex links like any other, for a rule that does not treat the axes apart."""
        link, receiver = whole_qam(self.axis.link), whole_qam(self.axis.receiver)
        return PreparedLinks.of(link, receiver, self.labels)


Prepared = PreparedLinks | PreparedQam


def whole_qam(axis: Link) -> Link:
    """`qam_of` for a link in NumPy, as a complex link like any other."""
    return assemble(qam_symbols(axis.symbols), qam_priors(axis.priors), axis.delta, axis.sigma)


def _rises(axis: Link) -> bool:
    turns = in_turns(axis.symbols, axis.delta)
    return bool((np.diff((turns - turns[..., :1]) % 1) > 0).all())
