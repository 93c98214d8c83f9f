"""Links prepared for simulation. A kernel meets a link only so, or as an axis of QAM."""

import dataclasses
import functools

import jax
import numpy as np

from modjax._core.detection.regions import regions_of
from modjax._core.detection.rules import assumed_by
from modjax._core.link.link import Link, assemble
from modjax._core.numerics.complex_parts import is_complex
from modjax._core.numerics.types import AnyArray, FixedRule, FormName, HostArray, HostFloats
from modjax._runs.engine.jax_on_host import on_host

MAX_RATIO = 1e35
"""Of Δ to σ. Much narrower noise, in turns, would underflow in float32."""
_WIDEST_SIGMA = 4.0
"""In turns. Wider noise is as uniform to 136 digits, and would leave float32 no digits to wrap."""


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedLinks:
    """A flat batch in NumPy's double precision, and what kernels need of it in turns (Δ = 1)."""

    link: Link
    receiver: Link
    """The very same object as `link`, unless the receiver is mismatched."""
    labels: HostArray | None
    """Given if wrong bits are counted, and not wrong symbols."""
    even: bool
    """Whether every link of the whole run is PAM with equal priors and a matched receiver."""

    @classmethod
    def of(
        cls,
        link: Link,
        receiver: Link | None = None,
        labels: HostArray | None = None,
        even: bool | None = None,
    ) -> "PreparedLinks":
        wide, assumed = widened(link), None if receiver is None else widened(receiver)
        if assumed is None or jax.tree.all(jax.tree.map(np.array_equal, wide, assumed)):
            assumed = wide
        else:  # Its own Δ may differ by rounding.
            assumed = assemble(assumed.symbols, assumed.priors, wide.delta, assumed.sigma)
        if even is None:
            even = assumed is wide and is_even(link)
        return cls(wide, assumed, labels if link.order > 2 else None, even)

    def at(self, rows: slice) -> "PreparedLinks":
        link, receiver = jax.tree.map(lambda x: x[rows], (self.link, self.receiver))
        return dataclasses.replace(self, link=link, receiver=link if self.matched else receiver)

    @property
    def order(self) -> int:
        return self.link.order

    @property
    def size(self) -> int:
        return self.link.delta.size

    @property
    def form(self) -> FormName:
        return "complex" if is_complex(self.link.symbols) else "real"

    @property
    def matched(self) -> bool:
        return self.receiver is self.link

    @property
    def priors(self) -> HostFloats:
        return np.asarray(self.link.priors)

    @property
    def dimensions(self) -> int:
        return 1 if self.form == "real" else 2

    @property
    def computed(self) -> "PreparedLinks":
        """The links on which the work is done. For QAM, that is one axis."""
        return self

    def assumed(self, rule: FixedRule) -> HostFloats:
        """The priors for which the receiver's rule is MAP."""
        return np.asarray(assumed_by(rule, self.receiver).priors)

    def take_nearest(self, rules: tuple[FixedRule, ...]) -> bool:
        """Whether all of these rules assume equal priors, and so decide alike."""
        return all((priors == priors[:, :1]).all() for priors in map(self.assumed, rules))

    @functools.cached_property
    def positions(self) -> HostArray:
        return in_turns(self.link.symbols, self.link.delta)

    @functools.cached_property
    def sigma(self) -> HostFloats:
        return np.minimum(self.link.sigma / self.link.delta, _WIDEST_SIGMA)

    def regions(self, rule: FixedRule) -> tuple[HostFloats, HostFloats, HostArray]:
        """The start, width and owner of each of the receiver's arcs."""
        start, width, owner = on_host(regions_of, self.receiver, rule, cost=self.order**2)
        return start / self.link.delta[:, None], width / self.link.delta[:, None], owner


def widened(link: Link) -> Link:
    """Its fields alone, in NumPy's float64 or complex128."""
    fields = jax.tree.leaves(link)
    return assemble(
        *(x.astype(np.promote_types(x.dtype, np.float64)) for x in jax.device_get(fields))
    )


def in_turns(symbols: AnyArray, delta: AnyArray) -> HostArray:
    if is_complex(symbols):
        return in_turns(symbols.real, delta) + 1j * in_turns(symbols.imag, delta)
    delta = np.asarray(delta, np.float64)[..., None]
    turns = np.fmod(np.asarray(symbols, np.float64), delta) / delta
    return turns - np.round(turns)


def is_even(link: Link) -> bool:
    """Whether each link is PAM with equal priors, to within the rounding of its own precision."""
    if is_complex(link.symbols):
        return False
    turns, priors = in_turns(link.symbols, link.delta), np.asarray(link.priors)
    steps = np.sort((turns - turns[..., :1]) % 1, -1) - np.arange(link.order) / link.order
    evenly_spaced = (np.abs(steps) <= 2 * np.finfo(link.delta.dtype).eps).all()
    return bool(link.order > 2 and evenly_spaced and (priors == priors[..., :1]).all())
